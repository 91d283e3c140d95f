"""One user's orders and fills in memory, under the runtime's and the fill book's rules, with no limits."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from datetime import date, timedelta
from decimal import Decimal

from common.amounts import ONE
from positions.rules.dates.forwards import ForwardTerms
from positions.rules.fills import postings
from positions.rules.fills.fill_book import FillBook, NamedOrders, Report, Rights
from positions.rules.fills.fill_terms import FillContext, NewFill, Owner
from positions.rules.orders import order_lifecycle, records, reservation, session_ids
from positions.rules.orders.order_legs import Market, User, check_dates, price_order
from positions.rules.orders.order_messages import Decision, NewOrder, check_terms
from positions.rules.orders.reasons import Reason
from positions.rules.orders.records import Order
from positions.rules.orders.venue_state import SessionRecords
from positions.runtime import order_fills
from positions.runtime.order_records import OrderRecords

USER = User(1, "trader", "evergreen", (1,), ("trader",), "1")
# The ledger has no rates.
_OF_RATES = ("PRICE_RANGE", "AMOUNT_RANGE")


class _Records(OrderRecords):
    def __init__(self, today: date) -> None:
        self.today = today
        self.by_id: dict[str, tuple[Order, date]] = {}  # with the day of its last change

    def get(self, user_id: int, order_id: str) -> Order | None:
        return found[0] if (found := self.by_id.get(order_id)) else None

    def put(self, orders: Iterable[Order]) -> None:
        self.by_id |= {order.order_id: (order, self.today) for order in orders}


class Ledger:
    def __init__(self, decimals: Mapping[str, int], today: date, terms: ForwardTerms | None = None) -> None:
        self.forward_terms = terms = terms or {}
        self._market = Market(
            today, dict.fromkeys(decimals, ONE), dict(decimals), frozenset(), forward_terms=terms
        )
        self._records, self._book = _Records(today), FillBook([], today)
        owner = Owner(USER.id, USER.name, USER.expiry, "", True, USER.path, False)
        self._context = FillContext(
            {USER.name: owner}, {}, decimals, self._market.rates, frozenset(), forward_terms=terms
        )
        self.position: dict[str, Decimal] = defaultdict(Decimal)
        self.first_swap: NewFill | None = None

    @property
    def today(self) -> date:
        return self._market.today

    def roll_to(self, today: date) -> None:
        """The ids of orders that ended before yesterday are forgotten."""
        self._market = Market(
            today, self._market.rates, self._market.decimals, frozenset(), forward_terms=self.forward_terms
        )
        found, yesterday = self._records, today - timedelta(days=1)
        found.today = today
        found.by_id = {
            name: one for name, one in found.by_id.items() if one[0].reserves or one[1] >= yesterday
        }

    def order(self, order_id: str) -> Order | None:
        named = self._records.get(USER.id, order_id)
        return named and self._records.current_of(named)

    def reserving(self) -> Iterator[Order]:
        return (order for order, _ in self._records.by_id.values() if any(reservation.unfilled(order)))

    def of_session(self, sender: str) -> SessionRecords:
        return SessionRecords(self._records, USER, self._market, sender)

    def decide(self, request: NewOrder, sender: str) -> Decision:
        """It refuses a malformed order as the check does."""
        check_terms([request])
        check_dates(request, self._market)
        order, faults = price_order(request, USER, self._market, sender)
        faults, changed = [fault for fault in faults if fault.code not in _OF_RATES], [order]
        if first := self._records.get(USER.id, order.order_id):
            is_taken = session_ids.is_taken(first, sender, self.today)
            faults = [Reason(session_ids.TAKEN if is_taken else "ORDER_ID_REUSED")]
        elif order.replaces:
            old = self._records.get(USER.id, order.replaces)
            if old is None or not order_lifecycle.may_replace(old, sender):
                faults.append(Reason("UNKNOWN_ORDER", detail="no such order is live"))
            else:
                current = self._records.current_of(old)
                faults += order_lifecycle.replace_faults(current, order)
                changed = order_lifecycle.with_replace(
                    current if current.is_live else records.as_live(current), order
                )
        if not faults:
            self._records.put(changed)
        return Decision(order.order_id, "rejected" if faults else "accepted", faults)

    def record_id(self, cl_ord_id: str, sender: str, trade_date: date) -> str | None:
        found = {
            name: order for name in session_ids.candidates(cl_ord_id, sender) if (order := self.order(name))
        }
        return session_ids.among(found, cl_ord_id, sender, trade_date)

    def book(self, report: Report) -> None:
        order = self.order(report.order_id or "")
        self._book.orders = NamedOrders({(USER.id, report.order_id or ""): order} if order else {})
        steps = self._book.enter([report], self._context, Rights()).steps
        if isinstance(report, NewFill) and report.far:
            self.first_swap = self.first_swap or report
        for fill, sign in (one for step in steps for one in step):
            self.position[fill.buy_ccy] += sign * fill.buy_amt
            self.position[fill.sell_ccy] -= sign * fill.sell_amt
        order_fills.count_fills(self._records, postings.add_to_orders({}, steps, self.today).values(), 0)
