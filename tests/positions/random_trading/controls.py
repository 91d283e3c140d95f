"""Random stops, limits, approvals, exports and moves, by keys of several scopes.

The model keeps a limit as its course: its value at each of the moments below, None standing for no limit.
"""

import copy
from datetime import timedelta
from decimal import Decimal

from django.utils import timezone

from common.models import Alert, Event
from common.shapes import convert, to_json_data
from positions.models import Pool
from positions.orders import archive
from positions.pools import changes, lookup, stops
from positions.recovery import sync
from positions.rules.limits import Limits
from positions.rules.pool_definition import PoolDefinition
from positions.runtime import pool_state
from reflector_site.settings_files import settings_file
from tests import support
from tests.positions.random_trading.plain_model import MODES
from tests.positions.random_trading.trading import LIMIT_CHANGES, POOLS, WHOLE_LIMITS
from tests.positions.random_trading.venue import Venue

# Hours from the start, and whether the next roll has been. No test runs for the two hours to the first end.
MOMENTS = [(hours, is_rolled) for is_rolled in (False, True) for hours in (0, 3, 5)]
FIGURES = [name for name in LIMIT_CHANGES if name not in WHOLE_LIMITS]
NONE = (None,) * len(MOMENTS)
SCOPES = ["", "fund", "spot"]


def lower(one, other):
    return tuple(a if b is None else b if a is None else min(a, b) for a, b in zip(one, other, strict=True))


def rolled(course):
    return course[3:] * 2


class Controls(Venue):
    def __init__(self, *arguments):
        super().__init__(*arguments)
        self.keys = {"": self.api, "fund": self.fund, "spot": support.Api(pool="spot")}
        self.approver, self.began = support.Api(), timezone.now()
        self.ids_of = dict(Pool.objects.values_list("name", "pk"))
        self.courses = {
            (pool, name): (value,) * len(MOMENTS)
            for pool in POOLS
            for name, value in POOLS[pool]["limits"].items()
        }
        self.floors = {pool: {} for pool in POOLS}  # scope -> the mode that it has asked for
        self.waiting, self.exported, self.courses_seen = {}, None, {}
        self.roll()  # So that the next is due after all the moments.

    def states(self):
        found = pool_state.read_tree(self.ids_of["broker"], list(self.ids_of.values())).pools
        return dict(zip(self.ids_of, found, strict=True))

    def again(self, send):
        """A request that is sent again changes nothing."""
        if self.chance.random() < 0.3:
            before = [(one.holdings, one.definition_text, one.mode) for one in self.states().values()]
            assert send().status_code in (200, 202)
            assert [(one.holdings, one.definition_text, one.mode) for one in self.states().values()] == before

    def approve(self, number):
        return self.approver.post(f"approvals/{number}/approve/", {"reason": "seen"})

    def approved(self, reply, status=200):
        assert reply.status_code in (status, 202 if self.four_eyes else status), reply.text
        assert reply.status_code != 202 or self.approve(reply.json()["approval"]).status_code == 200

    def last_event(self, pool):
        return (
            Event.objects.filter(pool=pool, kind="pools.changed").order_by("-seq").values_list("seq").first()
        )

    def set_course(self, pool, name, course):
        self.courses[pool, name], limits = course, self.book.pools[pool]["limits"]
        limits.pop(name, None)
        limits.update({} if course[0] is None else {name: course[0]})

    def course_in(self, definition, name):
        def value(hours, is_rolled):
            for one in definition.temporary or ():
                has_rolled = one.last_date and one.last_date < self.book.today + timedelta(is_rolled)
                if one.limit == name and self.began + timedelta(hours=hours) < one.until and not has_rolled:
                    return one.value
            return getattr(definition.limits, name)

        return tuple(value(*moment) for moment in MOMENTS)

    def change_limit(self):
        pool, name = self.pick(
            [*self.courses][-4:] * 3
            + [(pool, name) for pool in POOLS for name in self.chance.sample(FIGURES, 2)]
        )
        value, old, logged = (
            self.pick(LIMIT_CHANGES[name]),
            self.courses.get((pool, name), NONE),
            self.last_event(pool),
        )
        end, lasting = None if value is None else self.pick([None, None, "roll", 2, 4]), old[-1]
        until = end if end in (None, "roll") else (self.began + timedelta(hours=end)).isoformat()
        if end:
            asked = tuple(
                value if (not is_rolled if end == "roll" else hours < end) else lasting
                for hours, is_rolled in MOMENTS
            )
        else:
            # The lasting figure as it is ends a raise, and leaves a cut.
            asked = lower(old, (value,) * 6) if value == lasting else (value,) * 6
        send = lambda: self.api.patch(f"pools/{pool}/", {"limits": {name: value}, "until": until})  # noqa: E731
        reply, waits = send(), self.four_eyes and lower(old, asked) != asked
        assert reply.status_code == (202 if waits else 200), reply.text
        self.set_course(pool, name, lower(old, asked) if waits else asked)
        assert self.courses[pool, name] == old or self.last_event(pool) != logged
        self.seen["split"] += waits and lower(old, asked) != old
        if waits:
            self.waiting[reply.json()["approval"]] = ["limit", pool, name, self.courses[pool, name], asked]
        self.again(send)

    def change_whole_limit(self):
        pool, name = self.pick(list(POOLS)), self.pick(WHOLE_LIMITS)
        value, limits = self.pick(LIMIT_CHANGES[name]), self.book.pools[pool]["limits"]
        self.approved(self.api.patch(f"pools/{pool}/", {"limits": {name: value}}))
        limits.pop(name, None)
        limits.update({} if value is None else {name: value})

    def decide_request(self):
        """One may have lapsed. One that is carried out must rest on what its asker saw."""
        if number := self.pick(list(self.waiting)):
            kind, pool, subject, seen, asked = self.waiting.pop(number)
            status = self.approve(number).status_code
            assert status in (200, 409)
            self.seen["approved" if status == 200 else "lapsed"] += 1
            if status == 200 and kind == "limit":
                now = self.courses[pool, subject]
                if now != seen:
                    # It listed only the lasting figure, so a temporary one that was set since stays.
                    assert {*seen} == {now[-1]}
                    asked = tuple(asked[-1] if value == now[-1] else value for value in now)
                self.set_course(pool, subject, asked)
            elif status == 200:
                assert seen == self.book.pools[pool]["mode"]
                self.loosen(pool, subject, asked)

    def floor_above(self, pool, scope):
        wider = (mode for one, mode in self.floors[pool].items() if SCOPES.index(one) < SCOPES.index(scope))
        return max(wider, key=MODES.index, default="normal")

    def loosen(self, pool, scope, mode):
        assert MODES.index(mode) >= MODES.index(self.floor_above(pool, scope))
        wider = {
            one: asked for one, asked in self.floors[pool].items() if SCOPES.index(one) < SCOPES.index(scope)
        }
        self.floors[pool], self.book.pools[pool]["mode"] = wider | {scope: mode}, mode

    def note_stop(self, pool, scope, mode):
        now = self.book.pools[pool]["mode"]
        self.floors[pool][scope] = max(mode, self.floors[pool].get(scope, mode), key=MODES.index)
        self.book.pools[pool]["mode"] = max(mode, now, key=MODES.index)
        for request in self.waiting.values():
            if request[:2] == ["mode", pool] and MODES.index(request[4]) < MODES.index(mode):
                request[3] = "stopped since"

    def change_mode(self):
        pool, mode = self.pick(["fund", "spot"]), self.pick(["normal"] * 7 + MODES)
        scope, now, logged = (
            self.pick(SCOPES[: SCOPES.index(pool) + 1]),
            self.book.pools[pool]["mode"],
            self.last_event(pool),
        )
        is_looser = MODES.index(mode) < MODES.index(now)
        if mode != "normal" and self.pick([True, False]):
            stops.stop(pool, mode, actor="test", reason=next(self.ids), scope=scope)
            sync.keep_in_step()
            self.seen["stop of a stopped pool"] += is_looser
            is_looser = False
        else:
            reply = self.keys[scope].patch(f"pools/{pool}/", {"mode": mode, "reason": next(self.ids)})
            sync.keep_in_step()
            if MODES.index(mode) < MODES.index(self.floor_above(pool, scope)):
                assert reply.status_code == 403
                return
            assert reply.status_code == (202 if is_looser and self.four_eyes else 200)
        if is_looser and not self.four_eyes:
            self.loosen(pool, scope, mode)
        elif mode != "normal":
            self.note_stop(pool, scope, mode)
        if is_looser and self.four_eyes:
            self.waiting[reply.json()["approval"]] = ["mode", pool, scope, now, mode]
        elif (mode, now) != ("normal", "normal"):
            assert self.last_event(pool) != logged

    def export_or_apply(self):
        """What an export gives is read back. It must loosen nothing that was tightened since."""
        if not self.exported:
            self.exported = settings_file.export(), dict(self.courses), copy.deepcopy(self.book.pools), set()
            return
        (document, courses, pools, tightened), self.exported = self.exported, None
        logged = {pool: self.last_event(pool) for pool in POOLS}
        settings_file.apply(document, actor="test")
        for pool, state in self.states().items():
            found, was = state.definition, copy.deepcopy(self.book.pools[pool])
            for name in FIGURES:
                old, new = self.courses.get((pool, name), NONE), self.course_in(found, name)
                assert lower(old, new) == new or not (self.four_eyes or (pool, name) in tightened), (
                    pool,
                    name,
                )
                assert lower(courses.get((pool, name), NONE), new)[-1] == new[-1]
                self.set_course(pool, name, new)
            for name in WHOLE_LIMITS:
                given = to_json_data(found.limits).get(name)
                # Of two lists of products, what both allow may be left.
                known = [one for one in [*LIMIT_CHANGES[name], name == "products" and given] if given and one]
                value = next(
                    (one for one in known if to_json_data(convert({name: one}, Limits))[name] == given), None
                )
                assert bool(value) == bool(given)
                self.book.pools[pool]["limits"].pop(name, None)
                self.book.pools[pool]["limits"].update({name: value} if value else {})
            if MODES.index(found.mode) < MODES.index(was["mode"]):
                assert (self.four_eyes, (pool, "mode") in tightened) == (False, False)
                self.loosen(pool, "", found.mode)
            elif pools[pool]["mode"] != "normal":
                self.note_stop(pool, "", pools[pool]["mode"])
            assert self.book.pools[pool]["mode"] == found.mode
            if not found.parent and found.all_dates != self.book.all_dates:
                assert found.all_dates or not (self.four_eyes or (pool, "all_dates") in tightened)
                self.book.all_dates = found.all_dates
                self.book.counted.clear()
            if found.parent != was["parent"]:
                self.book.pools[pool]["parent"] = found.parent
                self.book.counted.clear()
            assert self.book.pools[pool] == was or self.last_event(pool) != logged[pool]
        self.seen["late export"] += bool(tightened)

    def switch_all_dates(self):
        super().switch_all_dates()
        if self.exported and self.book.all_dates:
            self.exported[3].add(("broker", "all_dates"))

    def move_pool(self):
        """A group that it takes to a higher level alerts, once."""
        parent = "fund" if self.book.pools["direct"]["parent"] == "broker" else "broker"
        before, alerts = self.upside_of_fund()
        moved = convert(
            to_json_data(lookup.definition(lookup.find("direct"))) | {"parent": parent}, PoolDefinition
        )
        if waiting := changes.apply([moved], actor="test").waiting:
            assert self.approve(waiting.pk).status_code == 200
        self.book.pools["direct"]["parent"] = parent
        self.book.counted.clear()
        after, more = self.upside_of_fund()
        assert more - alerts == (after > before)
        self.seen["crossing by a move"] += after > before

    def upside_of_fund(self):
        """Its alert level, and the count of its alerts."""
        sync.review()
        archive.copy_orders(max_seconds=600)
        self.book.sum_up()
        value, limit = (
            self.book.sums["fund"].peak(("UPSIDE", None))[0],
            self.book.limits("fund").get("upside"),
        )
        level = (
            0
            if limit is None or not value
            else sum(value * 100 >= Decimal(limit) * one for one in (70, 90, 100))
        )
        return level, Alert.objects.filter(pool="fund", code="UPSIDE").count()

    def roll(self):
        super().roll()
        for (pool, name), course in self.courses.items():
            self.set_course(pool, name, rolled(course))
        for request in (request for request in self.waiting.values() if request[0] == "limit"):
            request[3:] = map(rolled, request[3:])
        if self.exported:
            # What was tightened only for that day binds no more.
            self.exported[3].difference_update([key for key in self.exported[3] if key[1] != "mode"])

    def step(self):
        courses, modes = dict(self.courses), {name: pool["mode"] for name, pool in self.book.pools.items()}
        super().step()
        if self.exported and self.last_step != "roll":
            self.exported[3].update(
                key
                for key, course in self.courses.items()
                if lower(course, courses.get(key, NONE)) != courses.get(key, NONE)
            )
            self.exported[3].update(
                (name, "mode")
                for name in modes
                if MODES.index(self.book.pools[name]["mode"]) > MODES.index(modes[name])
            )
        states = self.states()
        self.check_reservations(states)
        for pool, state in states.items():
            assert state.mode == self.book.pools[pool]["mode"], pool
            if self.courses_seen.get(pool, [None])[0] != (key := (state.definition_text, self.book.today)):
                self.courses_seen[pool] = key, [self.course_in(state.definition, name) for name in FIGURES]
            assert self.courses_seen[pool][1] == [self.courses.get((pool, name), NONE) for name in FIGURES], (
                pool
            )
