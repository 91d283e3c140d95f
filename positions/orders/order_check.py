"""Saying yes or no to orders."""

from collections import defaultdict
from collections.abc import Container, Sequence
from itertools import islice

import msgspec
from django.conf import settings

from common.access import Caller
from common.errors import Refused
from common.redis.primary_connection import Meanwhile
from positions.orders import candidates
from positions.orders.dry_runs import DryRunState
from positions.rules.orders import records, session_ids
from positions.rules.orders.order_legs import Market, User, check_dates, price_order
from positions.rules.orders.order_messages import Decision, NewOrder, check_terms
from positions.rules.orders.reasons import Reason, keeping_confidence
from positions.rules.orders.records import Order
from positions.runtime import functions, tree_cache
from positions.runtime.formats import settings_format
from positions.runtime.formats.messages import Candidate, Change, Check, as_sent
from positions.runtime.order_records import OrderRecords, SeenRecords
from positions.runtime.tree_cache import CachedTree, KeyOrCaller

# In the place of a verdict of the runtime's.
_UNKNOWN_USER = b"U"

_decode_reasons = msgspec.json.Decoder(list[Reason]).decode


# An order's place in the list, its user and its sender. Not a NamedTuple, which is slow to make.
_Located = tuple[int, User, str]
# Its place, its user, its legs and its faults; and what the runtime is sent, unless that takes other orders.
_Priced = tuple[int, User, Order, list[Reason], Candidate | None]


class _Queue:
    """The orders of one tree that await a verdict. The next are priced while Redis decides the first."""

    def __init__(self, orders: Sequence[NewOrder], located: list[_Located], tree: CachedTree) -> None:
        self._orders, self._unpriced, self._tree = orders, iter(located), tree
        self._priced: list[_Priced] = []

    def first(self, calls: int = 1) -> list[_Priced]:
        """As many as that many calls have time for."""
        count, priced, market = calls * self._tree.orders_per_call, self._priced, self._tree.market
        for place, user, sender in islice(self._unpriced, max(0, count - len(priced))):
            order, faults = price_order(self._orders[place], user, market, sender)
            is_alone = user.id and not order.replaces
            candidate = candidates.for_order(order, user, faults, market) if is_alone else None
            priced.append((place, user, order, faults, candidate))
        return priced[:count]

    def look_ahead(self) -> None:
        self.first(2)

    def drop(self, count: int) -> None:
        del self._priced[:count]


def decide(
    orders: Sequence[NewOrder], who: KeyOrCaller, seen: SeenRecords | None = None, *, dry_run: bool = False
) -> list[Decision]:
    """Decide in order, and reserve what passes. If it fails midway, the list is safe to send again.

    The records of what passes are added to `seen`.
    """
    check_terms(orders, "[{}]." if len(orders) > 1 else "")
    decisions: dict[int, Decision] = {}
    dry_runs: dict[int, DryRunState] = defaultdict(DryRunState)
    without_id: dict[int, list[str]] = defaultdict(list)

    def decide_the_rest() -> None:
        # Trees share no limit, so only the order within each matters.
        for tree, located in _by_tree(orders, decisions.keys(), who).items():
            carried, waiting = dry_runs[tree.id] if dry_run else None, _Queue(orders, located, tree)
            while some := waiting.first():
                verdicts = _check_users(tree, some, carried, seen, waiting.look_ahead)
                for (place, user, order, _, _), verdict in zip(some, verdicts, strict=False):
                    if not verdict:
                        decisions[place] = Decision(order.order_id, "accepted", [])
                        continue
                    decisions[place] = decision = _decision(order, verdict, without_id[tree.id])
                    if user.id:
                        decision.reasons = _as_told(decision.reasons, user, tree.caller(who))
                waiting.drop(len(verdicts))
        _record_without_id(without_id, who, dry_run)

    tree_cache.retrying(decide_the_rest)
    return [decisions[place] for place in range(len(orders))]


def try_on(tree: CachedTree, pool: User, order: NewOrder) -> list[Reason]:
    """A dry run against any pool, a group too."""
    priced, faults = price_order(order, pool, tree.market)
    (verdict,) = check(tree, [candidates.for_order(priced, pool, faults, tree.market)], DryRunState())
    return _decode_reasons(verdict[1:]) if verdict else []


def _by_tree(
    orders: Sequence[NewOrder], done: Container[int], who: KeyOrCaller
) -> dict[CachedTree, list[_Located]]:
    """Whatever refuses the whole list does so here. An unknown user, or a group, has no id."""
    by_tree: dict[CachedTree, list[_Located]] = defaultdict(list)
    located: dict[str, tuple[CachedTree, User, str]] = {}
    for place, terms in enumerate(orders):
        if place not in done:
            tree, user, sender = located.get(terms.user) or located.setdefault(
                terms.user, _locate(terms.user, who)
            )
            if terms.far or terms.fixing_date:
                _check_dates(terms, tree, user, f"[{place}]." if len(orders) > 1 else "")
            by_tree[tree].append((place, user, sender))
    return by_tree


def _check_dates(terms: NewOrder, tree: CachedTree, user: User, place: str) -> None:
    try:
        check_dates(terms, tree.market)
    except Refused as refused:
        # A roll may have moved spot since the first try, whose answer stands.
        if not (user.id and OrderRecords(tree.id).get(user.id, terms.order_id)):
            raise Refused(refused.message, place + refused.field) from None


def _locate(name: str, who: KeyOrCaller) -> tuple[CachedTree, User, str]:
    """Also gives the sender's name."""
    tree, user = tree_cache.locate(name, who)
    if user and user.expiry:
        return tree, user, tree.caller(who).actor
    return tree, User(0, name, "", (), (), ""), ""


def _check_users(
    tree: CachedTree,
    some: list[_Priced],
    carried: DryRunState | None,
    seen: SeenRecords | None,
    meanwhile: Meanwhile,
) -> list[bytes]:
    """The verdicts on as many as one call has time for, and at least one."""
    ids = [user.id for _, user, _, _, _ in some]
    known = some if all(ids) else some[: ids.index(0)]
    if not known:
        return [_UNKNOWN_USER]
    wanted = [candidate for _, _, _, _, candidate in known if candidate]
    if len(wanted) < len(known):
        found = OrderRecords(tree.id, None, carried.records if carried else None)
        wanted = _with_replaces(found, known, tree.market)
    if not (verdicts := check(tree, wanted, carried, meanwhile)):
        raise functions.Stale(tree.id)
    tree.note_pace(len(known), len(verdicts))
    if seen is not None:
        _note_accepted([one for one, verdict in zip(wanted, verdicts, strict=False) if not verdict], seen)
    return verdicts


def _note_accepted(accepted: list[Candidate], seen: SeenRecords) -> None:
    for one in accepted:
        for text in (one.record, one.replace.current_becomes) if one.replace else (one.record,):
            order, _ = records.decode(text)
            seen[order.user_id, order.order_id] = order


def _decision(order: Order, verdict: bytes, without_id: list[str]) -> Decision:
    """For any verdict but a first yes. A rejection that must not take its order's id goes to `without_id`."""
    if verdict.startswith(b"R"):
        return Decision(order.order_id, "rejected", _decode_reasons(verdict[1:]))
    if verdict == _UNKNOWN_USER:
        reason = Reason("UNKNOWN_USER", subject=order.user)
    else:
        first, reasons = records.decode(verdict[1:].decode())
        if session_ids.is_by_fix(order.sender) and session_ids.is_taken(
            first, order.sender, order.business_date
        ):
            return Decision(order.order_id, "rejected", [Reason(session_ids.TAKEN)])
        if first.content == order.content:
            return _repeated(first, _decode_reasons(reasons))
        reason = Reason("ORDER_ID_REUSED", order.user)
    without_id.append(f"N{records.encode(order)}\t{settings_format.text([reason])}")
    return Decision(order.order_id, "rejected", [reason])


def _as_told(reasons: list[Reason], user: User, caller: Caller) -> list[Reason]:
    """A FIX session stands where its user does. A repeated answer may name a pool that the user has left."""
    scope = user.name if session_ids.is_by_fix(caller.actor) else caller.pool
    if not scope:
        return reasons
    above = user.path_names[: user.path_names.index(scope)]
    return keeping_confidence(reasons, {*user.path_names} - {*above}.intersection(user.confidential))


def _repeated(first: Order, reasons: list[Reason]) -> Decision:
    if first.is_live:
        return Decision(first.order_id, "accepted", [], repeated=True)
    # A yes would now stand for a reservation that is gone.
    ended = [Reason("ORDER_ENDED", first.user, detail=f"it is {first.status.replace('_', ' ')}")]
    return Decision(first.order_id, "rejected", reasons or ended, repeated=True)


def _record_without_id(lines: dict[int, list[str]], who: KeyOrCaller, dry_run: bool) -> None:
    for number in [number for number in lines if lines[number]]:
        tree = tree_cache.of_tree(number)
        tree.caller(who)
        # Sent even in a dry run, empty: the call is what shows that the key is still good.
        sent = [] if dry_run else lines[number]
        functions.change(
            number, Change(cached=tree.cached, lines=sent, max_backlog=settings.MAX_ORDER_BACKLOG)
        )
        del lines[number]


def _with_replaces(found: OrderRecords, priced: list[_Priced], market: Market) -> list[Candidate]:
    """An earlier order of the list that a replace names is taken to pass. If not, the call stops there."""
    found.load(
        (order.user_id, name)
        for _, _, order, _, _ in priced
        for name in (order.order_id, order.replaces)
        if name
    )
    wanted = []
    for _, user, order, faults, alone in priced:
        candidate, after = (
            (alone, [order]) if alone else candidates.for_replace(order, user, faults, market, found)
        )
        if not (candidate.faults or found.get(user.id, order.order_id)):
            found.put(after)
        wanted.append(candidate)
    return wanted


def check(
    tree: CachedTree, wanted: list[Candidate], carried: DryRunState | None = None, meanwhile: Meanwhile = None
) -> list[bytes]:
    """The one call to the runtime; with `carried`, a dry run. See lua/check.lua for the verdicts."""
    for candidate in wanted if tree.market.feeds_prices else ():
        order, _ = records.decode(candidate.record)
        candidate.is_at_feeds_price = tree.market.is_only_at_feeds_price(order.symbol, candidate.price)
    dry_run = carried.for_call(wanted) if carried else False
    message = Check(tree.cached, list(map(as_sent, wanted)), dry_run, settings.MAX_ORDER_BACKLOG)
    reply = functions.call("check", tree.id, message, meanwhile)
    position, *verdicts = (reply[0] if carried else reply).split(b"\n")
    tree.saw(int(position))
    if carried:
        carried.keep(wanted, verdicts, reply[1])
    return verdicts
