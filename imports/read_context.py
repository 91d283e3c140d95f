"""What the readers of all layouts share: the settings, the checks of a deal, and what there is to tell."""

from collections import Counter
from collections.abc import Mapping
from datetime import date
from decimal import Decimal
from functools import lru_cache, partial
from typing import Any

from common.amounts import ONE, ZERO, with_commas
from common.errors import Refused
from common.shapes import convert
from common.tables import Faults
from imports import price_check
from imports.fill_file import Cancel, CheckedFill, Dust
from imports.options import FillOptions
from imports.price_check import Reference
from positions.rules import symbols
from positions.rules.fills import deals
from positions.rules.fills.deals import Deal, Fee
from positions.rules.fills.fill_terms import NewFill
from positions.rules.legs import Legs
from positions.rules.symbols import NotSpot, UnknownAssets

_REMEMBERED = 20_000
_MAX_NAMED = 12
_MAX_UNKNOWN = 1000


class ReadContext:
    def __init__(
        self,
        name: str,
        user: str,
        options: FillOptions,
        decimals: Mapping[str, int],
        references: Mapping[str, Reference],
    ) -> None:
        self.name = name
        self.user = user
        self.options = options
        self.decimals = decimals
        self.references = references
        self.pair = lru_cache(_REMEMBERED)(partial(symbols.venue_pair, currencies=decimals))
        self._band = lru_cache(_REMEMBERED)(partial(price_check.band, references=references))
        self._skipped: Counter[str] = Counter()
        self._unknown: dict[str, tuple[int, str]] = {}
        self._fees_left: dict[str, Decimal] = {}
        # A remark's subject -> its first line, its wording there, and how many rows it is true of.
        self._remarks: dict[str, tuple[int, str, int]] = {}

    def asset(self, code: str, field: str) -> str:
        found = symbols.asset(code, self.decimals)
        if found not in self.decimals:
            raise UnknownAssets([found[:20]], f"unknown currency {found:.20}", field)
        return found

    def legs(self, line: int, deal: Deal, traded: date, *, trusted: bool = False) -> Legs:
        """Checked, and after fees. A `trusted` layout cannot be misread, so its odd price is only noted."""
        legs = deals.deal_legs(deal, self.decimals, allow_dust=True)
        if deal.price is not None:
            self.check_price(line, deal.base, ONE, deal.quote, deal.price, traded, trusted=trusted)
        elif deal.total:
            amounts = (deal.quantity, deal.total) if deal.dealt_in_base else (deal.total, deal.quantity)
            self.check_price(line, deal.base, amounts[0], deal.quote, amounts[1], traded, trusted=trusted)
        elif not trusted:
            raise Refused("is required, unless the row has a total", "price")
        if not (legs[1] and legs[3]):
            self.remark(line, "a leg is too small for its currency's decimals, and is booked as 0")
        return self.charge(legs, deal.fees) if deal.fees else legs

    def check_price(
        self, line: int, base: str, amount: Decimal, quote: str, cost: Decimal, traded: date, *, trusted: bool
    ) -> None:
        band = self._band(base, quote, traded)
        if band.holds(amount, cost) or not (amount and cost):
            return
        doubt = price_check.doubt(base, quote, cost / amount, band)
        if not (trusted or self.options.any_price):
            # As it stands, such a row would be booked upside down.
            is_inverse = price_check.is_inverse(cost / amount, band)
            mend = (
                "write the pair that way round"
                if is_inverse
                else "mend the row or the rate, or give --any-price"
            )
            raise Refused(f"{doubt}; {mend}", "price")
        self.remark(line, doubt, subject="price")

    def charge(self, legs: Legs, fees: tuple[Fee, ...]) -> Legs:
        for currency, fee in fees:
            if fee and not (self.options.fees and currency in (legs[0], legs[2])):
                if self.options.fees and not currency:
                    raise Refused("names no currency; add a column Fee Currency, or leave out --fees", "fee")
                if currency in self._fees_left or len(self._fees_left) < _MAX_NAMED:
                    self._fees_left[currency] = self._fees_left.get(currency, ZERO) + fee
        return deals.after_fees(legs, fees, self.decimals) if self.options.fees else legs

    def skip(self, kind: str) -> None:
        """Count a row that books nothing."""
        self._skipped[kind if kind in self._skipped or len(self._skipped) < 100 else "other"] += 1

    def remark(self, line: int, text: str, *, subject: str = "") -> None:
        first, wording, count = self._remarks.get(subject or text, (line, text, 0))
        self._remarks[subject or text] = first, wording, count + 1

    def refuse(self, line: int, refused: Refused, faults: Faults) -> None:
        if isinstance(refused, UnknownAssets):
            for code in refused.codes if len(self._unknown) < _MAX_UNKNOWN else ():
                self._unknown.setdefault(code, (line, refused.field))
        elif not isinstance(refused, NotSpot):
            faults.add(line, refused)
        elif self.options.spot_only:
            self.skip(refused.kind)
        else:
            mend = "remove the row, or skip all such rows with --spot-only"
            faults.add(line, Refused(f"{refused.message}; {mend}", refused.field))

    def finish(self, faults: Faults) -> list[str]:
        """The notes. Unknown assets are one fault, so that the cap on faults hides none of them."""
        if self._unknown:
            (line, field), codes = next(iter(self._unknown.values())), sorted(self._unknown)
            example = f'{{"format": 1, "currencies": {{"{codes[0]}": {{"rate": "USD PER UNIT"}}}}}}'
            mend = f"add each in admin under Currencies, or with `reflector settings apply` and {example}"
            faults.add(line, Refused(f"unknown currency {', '.join(codes)}; {mend}", field))
        notes = [
            f"Line {line}{f' and {count - 1:,} more' if count > 1 else ''}: {text}."
            for line, text, count in self._remarks.values()
        ]
        if self._skipped:
            kinds = ", ".join(f"{count:,} {kind}" for kind, count in self._skipped.most_common(_MAX_NAMED))
            notes.append(f"Skipped {self._skipped.total():,} row(s) that are no spot trades: {kinds}.")
        if self._fees_left:
            fees = ", ".join(f"{with_commas(fee)} {code}".strip() for code, fee in self._fees_left.items())
            if self.options.fees:
                notes.append(f"Fees in a currency of neither leg are not booked: {fees}.")
            else:
                mend = (
                    "Add a column Fee Currency, and give --fees" if "" in self._fees_left else "Give --fees"
                )
                notes.append(f"Fees are not booked: {fees}. {mend} to take them off the legs.")
        return notes


def new_fill(fields: dict[str, Any], legs: Legs, *, cancels: bool = False) -> NewFill:
    """For legs that a ReadContext has given."""
    _, bought, _, sold = legs
    if not (bought or sold):
        raise Refused("leaves nothing of either leg", "quantity")
    fields["buy_ccy"], fields["buy_amt"], fields["sell_ccy"], fields["sell_amt"] = legs
    kind = CheckedFill
    if not (bought and sold):
        kind, fields["internal"] = Dust, True
    fill: NewFill = convert(fields, Cancel if cancels else kind)
    return fill
