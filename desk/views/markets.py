"""Market prices: the feeds, what they price, and how any cross came about."""

from django import forms
from django.core.paginator import Paginator

from common.errors import NotFound
from desk.views.base import ROWS_PER_PAGE, Facts, Page
from feeds import health
from feeds.prices import explanations
from rates import table
from rates.fat_finger import RESERVE

_SUGGESTING = forms.TextInput(attrs={"list": "assets", "size": 10, "autocomplete": "off"})


class Cross(forms.Form):
    base = forms.CharField(max_length=32, widget=_SUGGESTING)
    quote = forms.CharField(max_length=32, widget=_SUGGESTING, initial=RESERVE)


class Markets(Page):
    template = "desk/markets.html"
    section = "markets"
    poll_seconds = 2

    def facts(self) -> Facts:
        cross = Cross(self.request.GET if "base" in self.request.GET else None)
        assets = self.from_runtime(explanations.priced_assets) or []
        facts = {"form": cross, "assets": assets}
        if cross.is_valid():
            try:
                return facts | {
                    "cross": self.from_runtime(lambda: explanations.exchange_rate(**cross.cleaned_data))
                }
            except NotFound as unpriced:
                return facts | {"unpriced": unpriced.message}
        reference = table.current_rates()
        # Those that positions are valued in come first.
        rows = sorted(((asset, reference.get(asset.asset)) for asset in assets), key=lambda row: not row[1])
        page = Paginator(rows, ROWS_PER_PAGE).get_page(self.request.GET.get("page"))
        return facts | {"page": page, "feeds": health.feeds()}
