"""Rates that are held, with the markets that contradict them, and the control that excludes those."""

from typing import Any, NamedTuple

from django import forms
from django.shortcuts import get_object_or_404
from django.urls import reverse
from django.utils.functional import cached_property

from desk.controls.controls import Control
from desk.controls.forms import ControlForm
from feeds.prices.market_prices import Prices
from feeds.reference_rates import market_exclusion
from rates import holds
from rates.models import Currency, RateHold


class ShownHold(NamedTuple):
    hold: RateHold
    markets: list[tuple[str, str, str | None]]  # exchange, symbol, and the USD rate by it if it is a witness


def shown(prices: Prices | None, **only: str) -> list[ShownHold]:
    found = []
    for hold in RateHold.objects.filter(**only).select_related("currency"):
        witnesses = prices.witnesses(hold.pk) if prices and prices.rate(hold.pk) else []
        rates = {(witness.exchange, witness.symbol): witness.rate for witness in witnesses}
        found.append(
            ShownHold(hold, [(name, symbol, rates.get((name, symbol))) for name, symbol in hold.markets])
        )
    return found


class ExclusionForm(ControlForm):
    markets = forms.MultipleChoiceField(widget=forms.CheckboxSelectMultiple)

    def __init__(self, *args: Any, markets: tuple[tuple[str, str], ...], **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.offer("markets", [(f"{name} {symbol}",) * 2 for name, symbol in markets])
        if len(markets) == 1:
            self.initial["markets"] = [" ".join(markets[0])]


class ExcludeMarkets(Control):
    permission = "feeds.change_exchange"
    form_class = ExclusionForm
    button = "Exclude"
    is_drastic = True

    @cached_property
    def code(self) -> str:
        return get_object_or_404(Currency, code=self.kwargs["code"]).code

    def is_allowed(self) -> bool:
        return super().is_allowed() and not self.caller.pool

    def form_options(self) -> dict[str, Any]:
        cause = holds.current().get(self.code)
        return {"markets": cause.markets if cause else ()}

    def wording(self) -> tuple[str, str]:
        effect = (
            "They stop counting for rates and routes, until you take them off their exchange's exclusions."
        )
        return (
            f"Exclude markets of {self.code}",
            effect if self.code in holds.codes() else "It is not held now.",
        )

    def back(self) -> str:
        return reverse("rate", args=[self.code])

    def perform(self, form: Any, **by: Any) -> str:
        chosen = form.cleaned_data["markets"]
        market_exclusion.exclude([market.split(" ") for market in chosen], **by)
        state = "is still held" if self.code in holds.codes() else "is no longer held"
        return f"Excluded {', '.join(chosen)}. {self.code} {state}."
