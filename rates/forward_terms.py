"""What operators have set about each currency's forwards: `non_deliverable` and `carry_percent`."""

from collections.abc import Mapping
from typing import Any, Self

from common import events
from common.amounts import parse_number, rounded
from common.errors import Refused
from common.shapes import Number, to_json_data
from rates.models import Currency

CHANGED = "forward_terms.changed"
SETTINGS = ("non_deliverable", "carry_percent")


class CarryPercent(Number):
    description = "From 0 to 1000, with at most 2 decimals."

    @classmethod
    def parse(cls, value: object) -> Self:
        percent = parse_number(value)
        if not 0 <= percent <= 1000 or rounded(percent, 2) != percent:
            raise Refused("must be from 0 to 1000, with at most 2 decimals")
        return cls(percent)


def current() -> dict[str, tuple[Any, ...]]:
    """The SETTINGS of each currency that has any. None stands for the default."""
    rows = Currency.objects.values_list("code", *SETTINGS)
    return {code: tuple(terms) for code, *terms in rows if terms != [None, None]}


def change(wanted: Mapping[str, Mapping[str, Any]], *, actor: str) -> None:
    """Of known currencies, the settings that are named. None puts back the default."""
    with events.changing():
        before, changed = current(), {}
        for code, terms in wanted.items():
            was = dict(zip(SETTINGS, before.get(code, (None, None)), strict=True))
            if new := {name: value for name, value in terms.items() if value != was[name]}:
                Currency.objects.filter(code=code).update(**new)
                changed[code] = new
        if changed:
            summary, data = (
                f"Changed the forward terms of {', '.join(sorted(changed))}",
                to_json_data(changed),
            )
            events.record(CHANGED, summary, actor=actor, data=data, for_runtime=True, changes_settings=True)
