"""The best rate between two places, with its path or loop drawn."""

from collections.abc import Sequence
from decimal import Decimal
from itertools import pairwise
from typing import Any, NamedTuple

from django import forms

from common.forms import NumberField, as_form_error
from common.shapes import Amount
from desk.views.base import Facts, Page
from routing import answers
from routing.answers import RouteLeg
from routing.engine.routes import MAX_TRADES
from routing.prices import Node

_USUAL_TRADES = 3
_MAX_SUGGESTIONS = 3000
_MARGIN_PIXELS, _STEP_PIXELS = 20, 68


class NodeField(forms.CharField):
    widget = forms.TextInput(
        attrs={"list": "nodes", "placeholder": "EXCHANGE:CURRENCY", "autocomplete": "off"}
    )

    def clean(self, value: Any) -> Node:
        with as_form_error():
            return answers.parse_node(super().clean(value))


class Question(forms.Form):
    source = NodeField(label="From", max_length=200)
    target = NodeField(label="To", max_length=200)
    max_trades = forms.IntegerField(
        min_value=1,
        max_value=MAX_TRADES,
        required=False,
        widget=forms.NumberInput(attrs={"placeholder": _USUAL_TRADES}),
    )
    max_age = forms.IntegerField(min_value=0, max_value=10**12, required=False, label="Max age, seconds")
    amount = NumberField(Amount, required=False)
    unchecked = forms.BooleanField(
        required=False, label="Markets", widget=forms.Select(choices=[("", "Tradable"), ("true", "All")])
    )


class Drawing(NamedTuple):
    """Stops from the top down, in pixels. A hop without a leg is a free transfer."""

    stops: list[tuple[int, Node]]
    hops: list[tuple[int, RouteLeg | None]]
    bottom: int
    height: int


def draw(nodes: Sequence[Node], legs: Sequence[RouteLeg]) -> Drawing:
    heights, trades = [_MARGIN_PIXELS + _STEP_PIXELS * place for place in range(len(nodes))], iter(legs)
    hops = [None if one[1] == other[1] else next(trades) for one, other in pairwise(nodes)]
    bottom = max(heights, default=0)
    stops = list(zip(heights, nodes, strict=True))
    return Drawing(stops, list(zip(heights, hops, strict=False)), bottom, bottom + _MARGIN_PIXELS)


class BestRate(Page):
    template = "desk/best_rate.html"
    section = "best-rate"

    def facts(self) -> Facts:
        question = Question(self.request.GET or None)
        nodes = self.from_runtime(answers.nodes) or []
        answer = self.from_runtime(lambda: _answer(question.cleaned_data)) if question.is_valid() else None
        return {
            "form": question,
            "nodes": nodes[:_MAX_SUGGESTIONS],
            "node_count": len(nodes),
            **(answer or {}),
        }


def _answer(given: dict[str, Any]) -> Facts:
    ends = given["source"], given["target"]
    best = answers.best_rate(*ends)
    route = answers.best_route(
        *ends,
        max_trades=given["max_trades"] or _USUAL_TRADES,
        max_age_seconds=given["max_age"],
        amount=given["amount"],
        unchecked=given["unchecked"],
    )
    return {
        "best": best,
        "route": route,
        "best_path": draw(best.path, best.legs),
        "route_path": draw(route.path, route.legs),
        "loop": draw(best.loop, best.loop_legs),
        "loop_gain_percent": best.loop_product and (Decimal(best.loop_product) - 1) * 100,
    }
