"""Saying yes or no to orders."""

from collections import defaultdict
from collections.abc import Sequence

import msgspec
from django.conf import settings

from positions.orders import candidates
from positions.orders.dry_runs import DryRunState
from positions.rules.orders import records
from positions.rules.orders.order_legs import User, price_order
from positions.rules.orders.order_messages import Decision, NewOrder, check_terms
from positions.rules.orders.reasons import Reason
from positions.rules.orders.records import Order
from positions.runtime import functions, settings_format, tree_cache
from positions.runtime.messages import Candidate, Change, Check
from positions.runtime.order_records import OrderRecords
from positions.runtime.tree_cache import CachedTree, KeyOrCaller

ORDERS_PER_CALL = 150

_decode_reasons = msgspec.json.Decoder(list[Reason]).decode

# An order's place in the batch, and its user.
Turn = tuple[int, User]
Priced = tuple[Order, list[Reason]]


def decide(orders: Sequence[NewOrder], who: KeyOrCaller, *, dry_run: bool = False) -> list[Decision]:
    """Decide in order, and reserve what passes. If it fails midway, the list is safe to send again."""
    check_terms(orders, "[{}]." if len(orders) > 1 else "")
    batch = _Batch(orders, who, dry_run)
    tree_cache.retrying(batch.decide_the_rest)
    return [batch.decisions[index] for index in range(len(orders))]


def try_on(tree: CachedTree, pool: User, order: NewOrder) -> list[Reason]:
    """A dry run against any pool, a group too."""
    priced, faults = price_order(order, pool, tree.market)
    (verdict,) = check(tree, [candidates.for_order(priced, pool, faults)], DryRunState())
    return _decode_reasons(verdict[1:]) if verdict else []


class _Batch:
    def __init__(self, orders: Sequence[NewOrder], who: KeyOrCaller, dry_run: bool) -> None:
        self.orders = orders
        self.who = who
        self.carried: dict[int, DryRunState] | None = defaultdict(DryRunState) if dry_run else None
        self.decisions: dict[int, Decision] = {}
        # By tree, the lines of rejections that are put on record without taking their id.
        self.to_record: dict[int, list[str]] = {}

    def decide_the_rest(self) -> None:
        # Trees share no limit, so only the order within each matters.
        trees: dict[CachedTree, list[Turn]] = {}
        unknown = []
        located: dict[str, tuple[CachedTree, User | None]] = {}
        for index, order in enumerate(self.orders):
            if index not in self.decisions:
                if order.user not in located:
                    located[order.user] = tree_cache.locate(order.user, self.who)
                tree, user = located[order.user]
                if user and user.expiry:
                    trees.setdefault(tree, []).append((index, user))
                else:
                    unknown.append((tree, index))
        for tree, turns in trees.items():
            self._decide_in(tree, turns)
        for tree, index in unknown:
            nobody = User(0, self.orders[index].user, "", (), (), "")
            priced, _ = price_order(self.orders[index], nobody, tree.market)
            self.decisions[index] = self._reject(tree, priced, Reason("UNKNOWN_USER", subject=nobody.name))
        if self.to_record:
            self._record_rejections()

    def _decide_in(self, tree: CachedTree, turns: list[Turn]) -> None:
        sender = tree.caller(self.who).actor
        carried = None if self.carried is None else self.carried[tree.id]
        priced = [price_order(self.orders[index], user, tree.market, sender) for index, user in turns]
        while turns:
            size = tree.orders_per_call or ORDERS_PER_CALL
            decided = self._call(tree, turns[:size], priced[:size], carried)
            # A call may stop early, and what it did not reach was sent in vain.
            if decided < min(size, len(turns)):
                tree.orders_per_call = min(ORDERS_PER_CALL, decided + 3)
            elif decided == size:
                tree.orders_per_call = min(ORDERS_PER_CALL, size + size // 2)
            turns, priced = turns[decided:], priced[decided:]

    def _call(
        self, tree: CachedTree, turns: list[Turn], priced: list[Priced], carried: DryRunState | None
    ) -> int:
        """Returns how many were decided."""
        if any(order.replaces for order, _ in priced):
            wanted = _with_replaces(
                OrderRecords(tree.id, None, carried.records if carried else None), turns, priced
            )
        else:
            wanted = [
                candidates.for_order(order, user, faults)
                for (_, user), (order, faults) in zip(turns, priced, strict=True)
            ]
        verdicts = check(tree, wanted, carried)
        if not verdicts:
            raise functions.Stale(tree.id)
        for (index, _), (order, _), verdict in zip(turns, priced, verdicts, strict=False):
            self.decisions[index] = (
                self._explain(tree, order, verdict) if verdict else Decision(order.order_id, "accepted", [])
            )
        return len(verdicts)

    def _explain(self, tree: CachedTree, order: Order, verdict: bytes) -> Decision:
        if verdict.startswith(b"R"):
            return Decision(order.order_id, "rejected", _decode_reasons(verdict[1:]))
        first, reasons = records.decode(verdict[1:].decode())
        if first.content != order.content:
            return self._reject(tree, order, Reason("ORDER_ID_REUSED", order.user))
        if first.is_live:
            return Decision(order.order_id, "accepted", [], repeated=True)
        # A yes would now stand for a reservation that is gone.
        ended = [Reason("ORDER_ENDED", order.user, detail=f"it is {first.status.replace('_', ' ')}")]
        return Decision(order.order_id, "rejected", _decode_reasons(reasons) or ended, repeated=True)

    def _reject(self, tree: CachedTree, order: Order, reason: Reason) -> Decision:
        self.to_record.setdefault(tree.id, []).append(
            f"N{records.encode(order)}\t{settings_format.text([reason])}"
        )
        return Decision(order.order_id, "rejected", [reason])

    def _record_rejections(self) -> None:
        for number in list(self.to_record):
            # Sent even in a dry run, empty: the call is what shows that the key is still good.
            tree = tree_cache.of_tree(number)
            tree.caller(self.who)
            lines = self.to_record[number] if self.carried is None else []
            functions.change(
                number, Change(cached=tree.cached, lines=lines, max_backlog=settings.MAX_ORDER_BACKLOG)
            )
            del self.to_record[number]


def _with_replaces(found: OrderRecords, turns: list[Turn], priced: list[Priced]) -> list[Candidate]:
    """An earlier order of the list that a replace names is taken to pass. If not, the call stops there."""
    found.load(
        (order.user_id, name) for order, _ in priced for name in (order.order_id, order.replaces) if name
    )
    wanted = []
    for (_, user), (order, faults) in zip(turns, priced, strict=True):
        if order.replaces:
            candidate, after = candidates.for_replace(order, user, faults, found)
        else:
            candidate, after = candidates.for_order(order, user, faults), [order]
        if not (candidate.faults or found.get(user.id, order.order_id)):
            found.put(after)
        wanted.append(candidate)
    return wanted


def check(tree: CachedTree, wanted: list[Candidate], carried: DryRunState | None = None) -> list[bytes]:
    """The one call to the runtime; with `carried`, a dry run. See lua/check.lua for the verdicts."""
    for candidate in wanted if tree.market.feeds_prices else ():
        order, _ = records.decode(candidate.record)
        candidate.is_at_feeds_price = tree.market.is_only_at_feeds_price(order.symbol, candidate.price)
    dry_run = carried.for_call(wanted) if carried else False
    reply = functions.call("check", tree.id, Check(tree.cached, wanted, dry_run, settings.MAX_ORDER_BACKLOG))
    position, *verdicts = (reply[0] if carried else reply).split(b"\n")
    tree.saw(int(position))
    if carried:
        carried.keep(wanted, verdicts, reply[1])
    return verdicts
