import re
from typing import Any

from django import forms

from common.errors import Refused
from common.forms import NumberField
from common.shapes import CURRENCY_PATTERN, Amount
from desk.figures import what_if
from desk.figures.utilisation import Utilisation
from desk.views.base import DayField, Facts
from desk.views.pool import PoolPage
from positions import visibility
from positions.orders.headroom import Question
from positions.rules import rate_moves
from positions.rules.orders.order_messages import Price
from rates import table
from rates.fat_finger import RESERVE


class OrderForm(forms.Form):
    side = forms.ChoiceField(choices=[("buy", "Buy"), ("sell", "Sell")])
    quantity = NumberField(Amount, help_text="Of the base currency.")
    symbol = forms.CharField(max_length=33, initial="EUR/USD")
    price = NumberField(Price, grouped=False, required=False, help_text="Empty: at market.")
    settle_date = DayField(required=False, help_text="Empty: spot.")
    fixing_date = DayField(required=False, help_text="For an NDF.")
    far_settle_date = DayField(
        required=False, label="Far date", help_text="For a swap, which trades back then."
    )
    far_price = NumberField(Price, grouped=False, required=False, help_text="Empty: at market.")

    def clean_symbol(self) -> str:
        symbol = str(self.cleaned_data["symbol"]).upper()
        if not re.fullmatch(f"{CURRENCY_PATTERN}/{CURRENCY_PATTERN}", symbol):
            raise forms.ValidationError("Write it as BASE/QUOTE, such as EUR/USD.")
        return symbol


class ShockForm(forms.Form):
    currency = forms.ChoiceField(required=False)
    move = NumberField(
        rate_moves.Move, grouped=False, label="Move against USD, %", help_text="Such as 5 or -20."
    )

    def __init__(self, *args: Any) -> None:
        super().__init__(*args)
        codes = [(code, code) for code in table.current_rates() if code != RESERVE]
        self.fields["currency"].choices = [("", "All but USD"), *codes]  # type: ignore[attr-defined]


class WhatIfTab(PoolPage):
    template = "desk/pool/what_if.html"
    poll_seconds = 0

    def tab_facts(self) -> Facts:
        query, before = self.request.GET, self.standing
        order = OrderForm(query if "quantity" in query else None)
        shock = ShockForm(query if "move" in query else None)
        facts: Facts = {"order_form": order, "shock_form": shock}
        if before and order.is_valid():
            try:
                facts |= self.from_runtime(lambda: self._try(before, dict(order.cleaned_data))) or {}
            except Refused as refused:
                order.add_error(None, str(refused))
        elif before and shock.is_valid():
            after = what_if.with_shock(before, shock.cleaned_data["currency"], shock.cleaned_data["move"])
            facts |= {
                "gain": rate_moves.gain(before.holdings, before.rates, after.rates),
                **_compared(before, after),
            }
        return facts

    def _try(self, before: Utilisation, terms: dict[str, Any]) -> Facts:
        quantity = terms.pop("quantity")
        trial = what_if.try_order(self.pool.name, Question(**terms), quantity, self.caller)
        (reasons,) = visibility.reasons([trial.reasons], self.caller)
        after = _compared(before, what_if.with_order(before, trial.order)) if trial.is_priced else {}
        return {"trial": trial._replace(reasons=reasons), **after}


def _compared(before: Utilisation, after: Utilisation) -> Facts:
    limited = {gauge.key for gauge in after.gauges}
    others = [
        (name, before.measures[name], value) for name, value in after.measures.items() if name not in limited
    ]
    return {"limits": what_if.compared(before, after), "measures": others}
