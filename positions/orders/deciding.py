"""Saying yes or no to orders."""

from collections.abc import Sequence

import msgspec
from django.conf import settings

from positions.orders import candidates
from positions.rules import records
from positions.rules.pricing import User, price_order
from positions.rules.records import Order
from positions.rules.requests import Decision, NewOrder, check_terms
from positions.runtime import cache, link, stored
from positions.runtime.cache import CachedTree, Who
from positions.runtime.messages import Candidate, Change, Check, Reason
from positions.runtime.order_records import OrderRecords

ORDERS_PER_CALL = 250

_decode_reasons = msgspec.json.Decoder(list[Reason]).decode

# An order's place in the batch, and its user.
Turn = tuple[int, User]


def decide(orders: Sequence[NewOrder], who: Who, *, dry_run: bool = False) -> list[Decision]:
    """Decide in order, and reserve what passes. If it fails midway, the list is safe to send again."""
    check_terms(orders, "[{}]." if len(orders) > 1 else "")
    batch = _Batch(orders, who, dry_run)
    cache.retrying(batch.decide_the_rest)
    return [batch.decisions[index] for index in range(len(orders))]


def try_on(tree: CachedTree, pool: User, order: NewOrder) -> list[Reason]:
    """A dry run against any pool, a group too."""
    priced, faults = price_order(order, pool, tree.market)
    (verdict,) = check(tree, [candidates.for_order(priced, pool, tree.market, faults)], dry_run=True)
    return _decode_reasons(verdict[1:]) if verdict else []


class _Batch:
    def __init__(self, orders: Sequence[NewOrder], who: Who, dry_run: bool) -> None:
        self.orders = orders
        self.who = who
        self.dry_run = dry_run
        self.decisions: dict[int, Decision] = {}
        self.not_reserved: set[int] = set()
        self.asides: dict[int, list[str]] = {}

    def decide_the_rest(self) -> None:
        # Trees share no limit, so only the order within each matters.
        trees: dict[CachedTree, list[Turn]] = {}
        unknown = []
        located: dict[str, tuple[CachedTree, User | None]] = {}
        for index, order in enumerate(self.orders):
            if index not in self.decisions:
                if order.user not in located:
                    located[order.user] = cache.locate(order.user, self.who)
                tree, user = located[order.user]
                if user and user.expiry:
                    trees.setdefault(tree, []).append((index, user))
                else:
                    unknown.append((tree, index))
        for tree, turns in trees.items():
            if self.dry_run:
                self._dry_run(tree, turns)
            else:
                self._for_real(tree, turns)
        for tree, index in unknown:
            nobody = User(0, self.orders[index].user, "", (), (), "")
            priced, _ = price_order(self.orders[index], nobody, tree.market)
            self.decisions[index] = self._reject_aside(
                tree, priced, Reason("UNKNOWN_USER", subject=nobody.name)
            )
        for number in list(self.asides):
            # Sent even in a dry run, empty: the call is what shows that the key is still good.
            tree = cache.of_tree(number)
            tree.caller(self.who)
            lines = [] if self.dry_run else self.asides[number]
            link.change(
                number, Change(session=tree.session, lines=lines, max_backlog=settings.MAX_ORDER_BACKLOG)
            )
            del self.asides[number]

    def _for_real(self, tree: CachedTree, turns: list[Turn]) -> None:
        size = ORDERS_PER_CALL
        while turns:
            decided = self._call(tree, turns[:size])
            self.decisions.update(decided)
            # A call may stop early, and what it did not reach was priced in vain.
            turns, size = turns[len(decided) :], min(ORDERS_PER_CALL, 2 * len(decided))

    def _dry_run(self, tree: CachedTree, turns: list[Turn]) -> None:
        """Nothing is kept between calls, so one call must get through the whole list."""
        while len(decided := self._call(tree, turns)) < len(turns):
            pass
        self.decisions.update(decided)

    def _call(self, tree: CachedTree, turns: list[Turn]) -> dict[int, Decision]:
        priced = [price_order(self.orders[index], user, tree.market) for index, user in turns]
        if any(order.replaces for order, _ in priced):
            wanted = self._with_replaces(tree, turns, priced)
        else:
            wanted = [
                candidates.for_order(order, user, tree.market, faults)
                for (_, user), (order, faults) in zip(turns, priced, strict=True)
            ]
        verdicts = check(tree, wanted, self.dry_run)
        if not verdicts:
            raise link.Stale(tree.tree)
        decided = {}
        for (index, _), (order, _), verdict in zip(turns, priced, verdicts, strict=False):
            if verdict:
                self.not_reserved.add(index)
                decided[index] = self._explain(tree, order, verdict)
            else:
                decided[index] = Decision(order.order_id, "accepted", [])
        return decided

    def _with_replaces(
        self, tree: CachedTree, turns: list[Turn], priced: list[tuple[Order, list[Reason]]]
    ) -> list[Candidate]:
        """An earlier order of the list that a replace names is taken to pass. If not, the script stops."""
        ledger = OrderRecords(tree.tree)
        ledger.load(
            (order.user_id, name) for order, _ in priced for name in (order.order_id, order.replaces) if name
        )
        wanted = []
        for (index, user), (order, faults) in zip(turns, priced, strict=True):
            if order.replaces:
                candidate, after = candidates.for_replace(order, user, tree.market, faults, ledger)
            else:
                candidate, after = candidates.for_order(order, user, tree.market, faults), [order]
            if not (candidate.faults or index in self.not_reserved or ledger.get(user.id, order.order_id)):
                ledger.put(after)
            wanted.append(candidate)
        return wanted

    def _explain(self, tree: CachedTree, order: Order, verdict: bytes) -> Decision:
        if verdict.startswith(b"R"):
            return Decision(order.order_id, "rejected", _decode_reasons(verdict[1:]))
        first, reasons = records.decode(verdict[1:].decode())
        if first.content != order.content:
            return self._reject_aside(tree, order, Reason("ORDER_ID_REUSED", order.user))
        return Decision(
            order.order_id, "rejected" if first.status == "refused" else "accepted", _decode_reasons(reasons)
        )

    def _reject_aside(self, tree: CachedTree, order: Order, reason: Reason) -> Decision:
        """A rejection that is put on record without taking its id."""
        self.asides.setdefault(tree.tree, []).append(f"N{records.encode(order)}\t{stored.text([reason])}")
        return Decision(order.order_id, "rejected", [reason])


def check(tree: CachedTree, wanted: list[Candidate], dry_run: bool) -> list[bytes]:
    """The one call to the runtime. See lua/check.lua for the verdicts."""
    reply = link.call(link.CHECK, tree.tree, Check(tree.session, wanted, dry_run, settings.MAX_ORDER_BACKLOG))
    position, *verdicts = reply.split(b"\n")
    tree.saw(int(position))
    return verdicts
