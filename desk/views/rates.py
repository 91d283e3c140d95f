"""The reference table and its history."""

from datetime import timedelta
from decimal import Decimal

from django.shortcuts import get_object_or_404
from django.utils import timezone

from common.amounts import rounded
from desk import charts
from desk.controls import holds
from desk.figures import rate_history
from desk.views.base import Facts, Page
from feeds.prices import market_prices
from feeds.prices.market_prices import Prices
from feeds.vwap.confidence import Confidence
from positions import visibility
from rates import table
from rates.fat_finger import RESERVE
from rates.models import Currency

_PERIOD_HOURS = {"hour": 1, "day": 24, "week": 7 * 24, "month": 30 * 24, "year": 365 * 24}
_SPARKLINE_SAMPLES, _CHART_SAMPLES = 40, 300
_LATEST_IGNORED = 10


class Rates(Page):
    template = "desk/rates.html"
    section = "rates"
    poll_seconds = 5

    def facts(self) -> Facts:
        now, currencies = timezone.now(), list(Currency.objects.all())
        history = rate_history.steps(now - timedelta(days=1), _SPARKLINE_SAMPLES)
        ignored = visibility.events(self.caller.pool).filter(kind=table.IGNORED).order_by("-pk")
        rows, prices = [], self.from_runtime(market_prices.latest)
        for currency in currencies:
            steps = history[currency.code] or [(now, currency.rate)]
            chart, move = charts.rate_chart(steps, now), _move(steps[0][1], currency.rate)
            rows.append((currency, chart, move, _confidence(prices, currency.code)))
        return {
            "rows": rows,
            "holds": holds.shown(prices),
            "version": table.version(),
            "ignored": ignored[:_LATEST_IGNORED],
        }


class OneRate(Page):
    template = "desk/rate.html"
    section = "rates"
    poll_seconds = 5

    def facts(self) -> Facts:
        currency, now = get_object_or_404(Currency, code=self.kwargs["code"]), timezone.now()
        period = self.request.GET.get("period", "")
        period = period if period in _PERIOD_HOURS else "day"
        history = rate_history.steps(now - timedelta(hours=_PERIOD_HOURS[period]), _CHART_SAMPLES)
        steps = history[currency.code] or [(now, currency.rate)]
        prices = self.from_runtime(market_prices.latest)
        return {
            "currency": currency,
            "holds": holds.shown(prices, currency=currency.code),
            "confidence": _confidence(prices, currency.code),
            "period": period,
            "periods": list(_PERIOD_HOURS),
            "chart": charts.rate_chart(steps, now),
            "move": _move(steps[0][1], currency.rate),
            "low": min(rate for _, rate in steps),
            "high": max(rate for _, rate in steps),
        }


def _confidence(prices: Prices | None, code: str) -> Confidence | None:
    """Of the feeds' price now, which is not in the table if it is disputed or held back."""
    return prices.confidence(code) if prices and code != RESERVE and prices.rate(code) else None


def _move(old: Decimal, new: Decimal) -> Decimal:
    return rounded((new / old - 1) * 100, 2)
