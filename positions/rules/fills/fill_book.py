"""What reports of fills do to those that are stored: which are new, known, corrected or busted."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from datetime import date, datetime, timedelta
from decimal import Decimal
from typing import Literal, NamedTuple

from msgspec.structs import astuple, replace

from common.amounts import plain
from common.errors import Conflict, Forbidden, NotFound, Refused
from positions.rules.fills import fill_terms as rules
from positions.rules.fills import forward_points, same_fill, swap_legs
from positions.rules.fills.fill_record import FillRecord, Step
from positions.rules.fills.fill_terms import FillContext, NewFill, Owner
from positions.rules.orders import order_lifecycle, session_ids
from positions.rules.orders.records import Order

Outcome = Literal["booked", "seen", "busted"]

# An older fill is not of the order that has its id today.
_OLDEST_OF_AN_ORDER = timedelta(days=7)


class Bust(NamedTuple):
    """Without a `venue_name`, one by API means the only fill that has this exec_id on that date."""

    user: str | None
    credential_id: int | None
    venue_name: str | None
    exec_id: str  # of the fill that is busted
    trade_date: date
    with_correction: bool = True  # of a fill that has been corrected, it busts the correction
    # As a venue sends it: dated as itself and not as its fill, and with the ids of its order.
    is_from_venue: bool = False
    comp_id: str | None = None
    order_id: str | None = None
    venue_order_id: str | None = None
    transact_time: datetime | None = None


Report = NewFill | Bust


class Rights(NamedTuple):
    """What the one who reports may do, so that no way in is a way around a permission."""

    scope: str = ""
    may_bust: bool = True
    may_adjust: bool = True
    # If a second person has approved the reports: the ids of the stored fills that they may make invalid.
    approved: frozenset[int] | None = None


class NeedsApproval(Forbidden):
    """In a tree with four eyes, a report makes or undoes an adjustment. `voided` would become invalid."""

    def __init__(self, user: str, report: Report, voided: list[FillRecord]) -> None:
        super().__init__(f"an adjustment of {user} needs the approval of a second person")
        self.user, self.report, self.voided = user, report, voided


class AllNeedApproval(Refused):
    """All that is new in a list waits for a second person."""

    def __init__(self, reports: list[NeedsApproval]) -> None:
        super().__init__("it needs approval")
        self.reports = reports


class Completion(NamedTuple):
    """A later report has added what the first left unsaid."""

    was: FillRecord
    now: FillRecord
    change: int


class Entered(NamedTuple):
    """What one list of reports has done to the book."""

    outcomes: list[Outcome]
    users: list[int]  # of each report
    touched: list[FillRecord]
    steps: list[Step]
    completions: list[Completion]


class NamedOrders(NamedTuple):
    """(User, id) -> the current record of each order that fills name."""

    found: Mapping[tuple[int, str], Order]
    # False if the runtime could not be asked, so that an order which is not found may yet be live.
    is_complete: bool = True


def is_of_order(order: Order, buy_ccy: str, sell_ccy: str, trade_date: date, *, is_whole_swap: bool) -> bool:
    """A swap's far leg, if it is reported alone, trades the other way round."""
    is_far_leg = order.far and not is_whole_swap and (order.sell_ccy, order.buy_ccy) == (buy_ccy, sell_ccy)
    is_near_leg = order.buy_ccy == buy_ccy and order.sell_ccy == sell_ccy
    if order.status == "refused" or not (is_near_leg or is_far_leg):
        return False
    oldest = session_ids.OLDEST_FILL if session_ids.is_by_fix(order.sender) else _OLDEST_OF_AN_ORDER
    return order.business_date - trade_date <= oldest


class FillBook:
    """The stored fills that some reports bear on, and what those reports make of them.

    After a refusal it is as it was before that one report.
    """

    def __init__(self, stored: Iterable[FillRecord], today: date) -> None:
        self._today = today
        self.orders = NamedOrders({})
        self._by_id: dict[tuple[int, str], list[FillRecord]] = defaultdict(list)
        self._by_venue_order: dict[tuple[int, str], list[FillRecord]] = defaultdict(list)
        # A fill and its corrections are a family, known by its first member.
        self._first: dict[FillRecord, FillRecord] = {}
        self._valid: dict[FillRecord, list[FillRecord]] = defaultdict(list)
        self.change = 1
        self.added: list[FillRecord] = []
        self.voided: list[FillRecord] = []
        self.completions: list[Completion] = []
        self.steps: list[Step] = []
        # Each import, with the id of a fill, of which a report says that it was right.
        self.confirmed: set[tuple[int, int]] = set()
        self.possible_duplicates: list[tuple[FillRecord, FillRecord]] = []
        for entry in sorted(stored, key=lambda entry: entry.id or 0):
            self._index(replace(entry))

    def enter(self, reports: Sequence[Report], known: FillContext, rights: Rights) -> Entered:
        """As one change. After a refusal, the book may hold a part of the list."""
        added, voided = len(self.added), len(self.voided)
        completed, stepped = len(self.completions), len(self.steps)
        outcomes: list[Outcome] = []
        held = []
        for index, report in enumerate(reports):
            try:
                if isinstance(report, Bust):
                    outcomes.append(
                        (self.later_bust if report.is_from_venue else self.bust)(report, known, rights)
                    )
                else:
                    outcomes.append(self.fill(report, known, rights))
            except NeedsApproval as needs:
                held.append(needs)
            except Refused as refused:
                place = f"[{index}]." if len(reports) > 1 else ""
                raise type(refused)(refused.message, place + refused.field) from None
        if held and set(outcomes) - {"seen"}:
            # A trade is a fact, and must not wait with it.
            raise Refused(f"{held[0]}, so send it apart from other fills")
        if held:
            raise AllNeedApproval(held)
        completions = self.completions[completed:]
        touched = [*self.added[added:], *self.voided[voided:], *(one.now for one in completions)]
        self.change += bool(touched)
        names = [(report.user, report.credential_id) for report in reports]
        ids = {name: rules.owner(*name, known).id for name in set(names)}
        users = [ids[name] for name in names]
        return Entered(outcomes, users, touched, self.steps[stepped:], completions)

    def fill(self, fill: NewFill, known: FillContext, rights: Rights) -> Outcome:
        resolved, user = rules.resolve(fill, known), rules.owner(fill.user, fill.credential_id, known)
        if not (fill.buy_amt and fill.sell_amt) and not rights.may_adjust:
            raise Forbidden("a fill with one leg is an adjustment, which you may not make", "internal")
        reports = list(swap_legs.apart(fill)) if fill.far else [fill]
        entry, *far = legs = [self._new_record(one, resolved, known) for one in reports]
        if namesakes := self._namesakes(user.id, fill.exec_id, entry):
            at_venue = _at_venue(namesakes, entry.venue_name)
            if stored := same_fill.among_namesakes(entry, at_venue, known.decimals):
                outcome = self._take_again(stored, reports[0], known, rights, user)
                return self._with_far_leg(stored, outcome, reports[1], known, rights) if far else outcome
            entry.exec_id = _free_id(entry, at_venue)
        if first := self._repeated(entry, known):
            near = (
                replace(reports[0], settle_date=None) if first.trade_date != fill.trade_date else reports[0]
            )
            self._complete(first, near, known, rights)
            return "seen"
        if far:
            swap_legs.join(entry, *far)
            if self._with_other_leg(entry)[1:]:
                # Its far leg has come alone, and first.
                outcome = self.fill(reports[0], known, rights)
                return self._with_far_leg(self.added[-1], outcome, reports[1], known, rights)
        undone: Step = []
        if fill.corrects:
            undone = self._correct(legs, fill, rights, user)
        else:
            if entry.is_adjustment:
                _require_approval([], rights, user, fill)
            if self._take_from_order(entry) and entry.trade_date < self._today:
                entry.freed_on = self._today
        self._work_out(legs, known)
        if step := undone + [(replace(leg), 1) for leg in legs if leg.validity]:
            self.steps.append(step)
        for other in namesakes:
            if same_fill.may_be_the_same(entry, other, known.decimals):
                self.possible_duplicates.append((entry, other))
                break
        for leg in legs:
            self._index(leg)
        self.added += legs
        return "booked"

    def _new_record(self, fill: NewFill, resolved: rules.Resolved, known: FillContext) -> FillRecord:
        user_id, venue_name, settles, expires, usd_value = resolved
        return FillRecord(
            user_id, fill.exec_id, fill.trade_date, venue_name,
            fill.buy_ccy, Decimal(fill.buy_amt), fill.sell_ccy, Decimal(fill.sell_amt),
            fill.settle_date or settles, expires, None,
            fill.order_id or "", fill.corrects or "", fill.internal, fill.validity,
            fill.credential_id, fill.seq_num, fill.comp_id or "", fill.taker,
            "" if fill.client_id is None else str(fill.client_id),
            usd_value, fill.settle_date is not None, None, None, None,
            self.change, None if fill.validity else self.change,
            False, fill.venue_order_id or "", fill.transact_time, fill.capture_id or "",
            False, fill.fixing_date, min(fill.transact_time, known.now) if fill.transact_time else known.now,
        )  # fmt: skip

    def _work_out(self, legs: list[FillRecord], known: FillContext) -> None:
        """What follows from a fill's dates and its order, once those are settled."""
        entry, *others = legs
        entry.points = forward_points.of_outright(entry, known)
        for far in others:
            swap_legs.follow(entry, far)
            self._take_from_order(far)
            far.points = forward_points.of_far_leg(far, entry, known)

    def _with_far_leg(
        self, near: FillRecord, outcome: Outcome, report: NewFill, known: FillContext, rights: Rights
    ) -> Outcome:
        """For a swap whose near leg is in the book. Legs that were booked apart go together from now on."""
        if near.is_repeat or not report.settle_date:
            return outcome
        name = swap_legs.far_id(near.exec_id, report.settle_date)
        if near.far_id not in ("", name):
            has = self._with_other_leg(near)[-1].settle_date
            raise Conflict(f"fill {near.exec_id!r} is already booked with {has}", "far.settle_date")
        is_stored = self._stored(near.user_id, name, near.venue_name, near.trade_date)
        validity = report.validity and (near.validity or bool(is_stored))
        try:
            own = self.fill(
                replace(report, exec_id=name, trade_date=near.trade_date, validity=validity), known, rights
            )
        except Conflict as conflict:
            raise Conflict(conflict.message, f"far.{conflict.field}") from None
        if not near.far_id and (far := self._stored(near.user_id, name, near.venue_name, near.trade_date)):
            self.completions += [Completion(replace(one), one, self.change) for one in (near, far) if one.id]
            near.far_id, far.near_id = far.exec_id, near.exec_id
        return own if outcome == "seen" else outcome

    def bust(self, bust: Bust, known: FillContext, rights: Rights) -> Outcome:
        """Of the fill with that exec_id on that very date."""
        user = rules.owner(bust.user, bust.credential_id, known)
        found = [one for one in self._by_id[user.id, bust.exec_id] if one.trade_date == bust.trade_date]
        if bust.venue_name is not None:
            found = _at_venue(found, bust.venue_name)[:1]
        if not found:
            raise NotFound(f"{user.name} has no fill {bust.exec_id!r} traded on {bust.trade_date}", "exec_id")
        if len(found) > 1:
            raise Refused("is required, since several venues have used this exec_id", "venue_name")
        standing = self._standing_for(self._near_leg(found[0])) if bust.with_correction else found
        # A risk manager who busts a wrong row by hand does not vouch for it.
        self._confirm([one for one in (*found, *standing) if one.corrects or not rights.may_adjust])
        return "busted" if self._void(standing, rights, user, bust) else "seen"

    def later_bust(self, bust: Bust, known: FillContext, rights: Rights) -> Outcome:
        """A venue's report, which is dated when it was sent."""
        user = rules.owner(bust.user, bust.credential_id, known)
        fill = self._referred_to(user.id, bust.venue_name or user.venue, bust.exec_id, bust)
        # A fill that was dated by its time may be a day ahead of the venue's date.
        if fill is None or fill.trade_date > bust.trade_date + timedelta(days=bool(fill.transact_time)):
            raise NotFound(f"there is no fill {bust.exec_id!r} to bust; import it first", "corrects")
        self._confirm([fill, *self._standing_for(fill)])
        return "busted" if self._void(self._standing_for(fill), rights, user, bust) else "seen"

    def _take_again(
        self, stored: FillRecord, fill: NewFill, known: FillContext, rights: Rights, user: Owner
    ) -> Outcome:
        self._confirm([stored], as_void=not fill.validity)
        if stored.is_repeat:
            return "seen"
        if stored.trade_date != fill.trade_date:
            # Its settlement date may follow from its trade date.
            fill = (
                replace(fill, settle_date=None)
                if _has_stated_date(stored, known) or (fill.settle_date or date.min) < stored.trade_date
                else fill
            )
        _require_same_terms(fill, stored, known)
        self._complete(stored, fill, known, rights)
        return "busted" if not fill.validity and self._void([stored], rights, user, fill) else "seen"

    def _repeated(self, entry: FillRecord, known: FillContext) -> FillRecord | None:
        """The fill that it reports under another id.

        The report is then kept as an invalid fill, so that a resend is known and a bust may name either id.
        """
        others = self._by_venue_order.get((entry.user_id, entry.venue_order_id))
        if not others or entry.corrects or not entry.validity:
            return None
        if first := same_fill.under_another_id(entry, _at_venue(others, entry.venue_name), known.decimals):
            self._confirm([first], as_void=False)
            entry.is_repeat, entry.corrects, entry.order_id = True, first.exec_id, ""
            entry.validity, entry.voided_by = False, self.change
            entry.capture_id = entry.capture_id or same_fill.NO_CAPTURE
            self._index(entry)
            self.added.append(entry)
        return first

    def _correct(self, legs: list[FillRecord], fill: NewFill, rights: Rights, user: Owner) -> Step:
        """Returns what it undoes."""
        entry = legs[0]
        earlier = self._referred_to(entry.user_id, entry.venue_name, entry.corrects, entry)
        if earlier is None:
            raise NotFound(f"there is no fill {entry.corrects!r} to correct; send it first", "corrects")
        _require_may_void([earlier], rights)
        entry.corrects = earlier.exec_id
        standing = self._standing_for(earlier)
        self._confirm([earlier, *standing])
        if not fill.far and any(one.far_id for one in standing):
            raise Refused(f"is required, since {entry.corrects!r} is a swap", "far")
        if entry.is_adjustment:
            _require_approval(standing, rights, user, fill)
        has_voided, latest = self._void(standing, rights, user, fill), standing[-1] if standing else earlier
        entry.order_id, entry.freed_on = entry.order_id or latest.order_id, latest.freed_on
        entry.priced_at = latest.priced_at or entry.priced_at
        if fill.settle_date is None and (entry.trade_date, entry.key[2:4]) == (
            latest.trade_date,
            latest.key[2:4],
        ):
            entry.settle_date, entry.states_date = latest.settle_date, latest.states_date
        elif fill.settle_date is None:
            # Or the correction of a forward would leave at spot.
            entry.settle_date = max(entry.settle_date, latest.settle_date)
        for new, old in zip(legs, self._with_other_leg(latest), strict=False):
            if new.settle_date == old.settle_date and not new.is_adjustment:
                new.fixing_date = new.fixing_date or old.fixing_date
        if entry.key != latest.key:
            frees = self._take_from_order(entry)
        else:
            # Its order is not read unless it names it, and what it does must not depend on that.
            is_larger = not has_voided or (
                entry.buy_amt > latest.buy_amt and entry.sell_amt > latest.sell_amt
            )
            frees = (
                is_larger and bool(entry.order_id) and self._today - entry.trade_date <= _OLDEST_OF_AN_ORDER
            )
        if entry.trade_date < self._today and (frees or latest.day >= self._today):
            entry.freed_on = self._today
        # Or a correction of one pip would move the whole fill's gain or loss to another day.
        entry.belongs_to = latest.day if entry.day > latest.day else None
        return self.steps.pop() if has_voided else []

    def _take_from_order(self, entry: FillRecord, *, is_dated: bool = False) -> bool:
        """A fill takes over from its order, so it must not count for less. Returns whether it frees any."""
        if not entry.order_id:
            return False
        order, is_dated = (
            self.orders.found.get((entry.user_id, entry.order_id)),
            is_dated or bool(entry.states_date),
        )
        if order and is_of_order(
            order, *entry.key[2:4], entry.trade_date, is_whole_swap=entry.is_of_whole_swap
        ):
            far = order.far if entry.buy_ccy != order.buy_ccy else None
            if not is_dated:
                due = order_lifecycle.due_date(order, entry.trade_date, entry.settle_date)
                entry.settle_date = max(due, order.far_date) if far else due
            settles, fixes = (
                (order.far_date, far.fixing_date) if far else (order.settle_date, order.fixing_date)
            )
            if entry.settle_date == settles:
                entry.fixing_date = entry.fixing_date or fixes
            return order.reserves
        entry.is_guessed = not is_dated
        return not self.orders.is_complete and self._today - entry.trade_date <= _OLDEST_OF_AN_ORDER

    def _complete(self, stored: FillRecord, fill: NewFill, known: FillContext, rights: Rights) -> None:
        """Adds the order and the dates that were left unsaid, to the correction that stands for it too."""
        takes_order = not (stored.order_id or stored.is_adjustment or stored.follows_near_leg)
        order_id = (takes_order and fill.order_id) or ""
        settles = None if _has_stated_date(stored, known) else fill.settle_date
        fixes = None if stored.fixing_date else fill.fixing_date
        is_new_date = settles and (settles != stored.settle_date or stored.states_date is not None)
        if not (order_id or is_new_date or fixes):
            return
        if fixes or (settles and settles < stored.settle_date):
            _require_may_void([stored], rights)
        step: Step = []
        for entry in dict.fromkeys([stored, *self._standing_for(stored)]):
            legs = self._with_other_leg(entry) if entry.far_id and entry.is_of_whole_swap else [entry]
            before, is_dated = [replace(leg) for leg in legs], _has_stated_date(entry, known)
            if settles and not is_dated and settles >= entry.trade_date:
                entry.settle_date, entry.states_date = settles, True
            if fixes and not entry.fixing_date and fixes <= entry.settle_date:
                entry.fixing_date = fixes
            if order_id and not entry.order_id:
                entry.order_id, day = order_id, entry.day
                if self._take_from_order(entry, is_dated=is_dated) and entry.trade_date < self._today:
                    entry.freed_on, entry.belongs_to = self._today, day if day < self._today else None
            if legs[1:] or entry.settle_date != before[0].settle_date:
                self._work_out(legs, known)
            pairs = zip(before, legs, strict=True)
            self.completions += [Completion(*pair, self.change) for pair in pairs if _differ(*pair)]
            if entry.validity:
                step += [*((was, -1) for was in before), *((replace(leg), 1) for leg in legs)]
            elif order_id:
                # Its order learns of it as it would have then: first the fill, and then what undid it.
                self.steps.append([(replace(entry), 1)])
                step.append((replace(entry), -1))
        self.steps += [step] if step else []

    def _confirm(self, fills: list[FillRecord], *, as_void: bool = True) -> None:
        for fill in fills:
            self.confirmed.update(
                (number, fill.id) for number in fill.imports(with_voiding=as_void) if fill.id
            )

    def _namesakes(self, user_id: int, exec_id: str, report: Bust | FillRecord) -> list[FillRecord]:
        if not (first := self._by_id.get((user_id, exec_id))):
            return []
        return [*first, *self._by_id.get((user_id, same_fill.second_id(exec_id, report)), ())]

    def _stored(self, user_id: int, exec_id: str, venue_name: str, trade_date: date) -> FillRecord | None:
        namesakes = self._by_id.get((user_id, exec_id))
        named = _at_venue(namesakes, venue_name) if namesakes else ()
        return next((fill for fill in named if fill.trade_date == trade_date), None)

    def _with_other_leg(self, fill: FillRecord) -> list[FillRecord]:
        name = fill.far_id or fill.near_id
        other = self._stored(fill.user_id, name, fill.venue_name, fill.trade_date) if name else None
        return [fill, other] if other else [fill]

    def _near_leg(self, fill: FillRecord) -> FillRecord:
        """A swap's corrections are those of its near leg, whichever leg a report names."""
        return self._with_other_leg(fill)[-1] if fill.near_id else fill

    def _referred_to(
        self, user_id: int, venue_name: str, exec_id: str, report: Bust | FillRecord
    ) -> FillRecord | None:
        namesakes = _at_venue(self._namesakes(user_id, exec_id, report), venue_name)
        found = same_fill.referred_to(report, report.trade_date, report.transact_time, namesakes)
        return found and self._near_leg(found)

    def _standing_for(self, fill: FillRecord) -> list[FillRecord]:
        """Venues name a corrected fill by any of its ids."""
        return [fill] if fill.validity else list(self._valid[self._first[fill]])

    def _void(self, fills: list[FillRecord], rights: Rights, user: Owner, report: Report) -> bool:
        valid = [leg for fill in fills for leg in self._with_other_leg(fill) if leg.validity]
        _require_may_void(valid, rights)
        if any(fill.is_adjustment for fill in valid):
            _require_approval(valid, rights, user, report)
        for fill in valid:
            fill.validity, fill.voided_by = False, self.change
            self._valid[self._first[fill]].remove(fill)
        self.voided += valid
        self.steps += [[(replace(fill), -1) for fill in valid]] if valid else []
        return bool(valid)

    def _index(self, entry: FillRecord) -> None:
        earlier = None
        if entry.corrects:
            earlier = self._referred_to(entry.user_id, entry.venue_name, entry.corrects, entry)
        self._first[entry] = first = self._first[earlier] if earlier else entry
        if entry.validity:
            self._valid[first].append(entry)
        self._by_id[entry.user_id, entry.exec_id].append(entry)
        if entry.venue_order_id:
            self._by_venue_order[entry.user_id, entry.venue_order_id].append(entry)


def _at_venue(fills: Iterable[FillRecord], venue_name: str) -> list[FillRecord]:
    """Letter case makes no new venue. Where earlier fills differ only in it, the exact one comes first."""
    found = [fill for fill in fills if fill.venue_name.casefold() == venue_name.casefold()]
    return sorted(found, key=lambda fill: fill.venue_name != venue_name)


def _free_id(entry: FillRecord, namesakes: list[FillRecord]) -> str:
    """For a fill that is none of those which have its exec_id at its venue."""
    if not (taken := {one.exec_id for one in namesakes if one.trade_date == entry.trade_date}):
        return entry.exec_id
    if (second := same_fill.second_id(entry.exec_id, entry)) in taken:
        raise Conflict(f"fill {entry.exec_id!r} is already booked for another session", "exec_id")
    return second


def _differ(one: FillRecord, other: FillRecord) -> bool:
    return astuple(one) != astuple(other)


def _require_may_void(fills: list[FillRecord], rights: Rights) -> None:
    if fills and not rights.may_bust:
        raise Forbidden("a bust or a correction needs the permission to bust a fill")
    if not rights.may_adjust and any(fill.is_adjustment for fill in fills):
        raise Forbidden("undoing an adjustment is an adjustment, which you may not make")


def _require_approval(voided: list[FillRecord], rights: Rights, user: Owner, report: Report) -> None:
    stored = {fill.id for fill in voided if fill.id is not None}
    if user.four_eyes and (rights.approved is None or not stored <= rights.approved):
        raise NeedsApproval(user.name, report, voided)


def _has_stated_date(fill: FillRecord, known: FillContext) -> bool:
    """Earlier releases did not note it. An adjustment's date is part of what was approved."""
    if fill.states_date is None:
        return fill.is_adjustment or fill.settle_date != rules.spot_of(
            fill.buy_ccy, fill.sell_ccy, fill.trade_date, known
        )
    return fill.is_adjustment or fill.states_date


def _require_same_terms(fill: NewFill, stored: FillRecord, known: FillContext) -> None:
    differs_in_date = fill.settle_date not in (None, stored.settle_date) and _has_stated_date(stored, known)
    differs_in_fixing = stored.fixing_date and fill.fixing_date not in (None, stored.fixing_date)
    dates = (differs_in_date and "settle_date") or (differs_in_fixing and "fixing_date")
    if name := same_fill.differing_leg(fill, stored, known.decimals) or dates:
        value = getattr(stored, name)
        shown = plain(value) if isinstance(value, Decimal) else value
        raise Conflict(f"fill {fill.exec_id!r} is already booked with {shown}", name)
