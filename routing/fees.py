"""Each exchange's fee. An exchange without one trades for free."""

from decimal import Decimal

from django.core.exceptions import ValidationError

from common import events
from common.amounts import plain
from common.errors import Refused
from routing.models import ExchangeFee


def shares() -> dict[str, Decimal]:
    """By exchange: 0.0026 is 0.26%."""
    return {name: percent / 100 for name, percent in ExchangeFee.objects.values_list("exchange", "percent")}


def set_fee(exchange: str, percent: Decimal, *, actor: str) -> ExchangeFee:
    with events.changing():
        fee = ExchangeFee.objects.filter(exchange=exchange).first() or ExchangeFee(exchange=exchange)
        if fee.percent == percent:
            return fee
        fee.percent = percent
        try:
            fee.full_clean()
        except ValidationError as error:
            raise Refused(" ".join(error.messages)) from None
        fee.save()
        data = {"exchange": exchange, "percent": plain(percent)}
        events.record("fee.set", f"The fee of {exchange} is {plain(percent)}%", actor=actor, data=data)
        return fee


def remove_fee(exchange: str, *, actor: str) -> None:
    with events.changing():
        if ExchangeFee.objects.filter(exchange=exchange).delete()[0]:
            events.record("fee.removed", f"{exchange} has no fee", actor=actor, data={"exchange": exchange})
