from contextlib import suppress
from datetime import date
from typing import Any, Literal

import msgspec
from django.http import HttpRequest, HttpResponse
from redis.exceptions import RedisError
from rest_framework.request import Request

from common import periods
from common.access import READERS, RISK_MANAGERS, Caller, bearer_token
from common.api import ApiView, Page, PageQuery, describe, page, parse_body, parse_query, reply
from common.api.failures import Failure
from common.concurrency import thread_quota
from common.errors import NotInForce, Refused, Unauthenticated, Unavailable
from common.outages import outage
from common.postgres import timeouts
from common.shapes import CurrencyCode, Name, Number, Reason, Strict, convert
from positions import position, visibility
from positions.api import filters
from positions.api.fills import FillOutcome
from positions.fills import booking
from positions.history import past_positions
from positions.models import Pool
from positions.orders import headroom
from positions.pools import changes, limit_expiry, lookup, stops
from positions.recovery import resync
from positions.rules.limits import Limits
from positions.rules.modes import ModeName
from positions.rules.pool_definition import AlertLevels, CredentialDefinition, Factor, PoolDefinition, Seconds
from positions.rules.temporary_limits import End, TemporaryLimit, Time
from positions.runtime import tree_cache

UNSET = msgspec.UNSET


class PoolState(msgspec.Struct, omit_defaults=True):
    """`limits` are the lasting ones. `approval` is the request in which a part of a patch waits.

    `parent` is null too for a caller below it, if it is confidential.
    """

    name: str
    parent: str | None
    expiry: str | None
    mode: str
    credentials: list[CredentialDefinition]
    volatility: dict[str, Factor]
    limits: Limits
    heartbeat_seconds: int | None
    max_rate_age_seconds: int | None
    alert_levels: list[int]
    resync_required: bool
    four_eyes: bool = False
    all_dates: bool = False
    confidential: bool = False
    temporary: list[TemporaryLimit] | None = None
    approval: int | None = None


class PoolFilter(PageQuery):
    pool: Name | None = None
    parent: Name | None = None
    mode: ModeName | None = None
    expiry: Literal["settlement", "evergreen"] | None = None
    resync_required: bool | None = None


class PoolPatch(Strict):
    """A JSON merge patch: what it leaves out stays, and null removes. `limits` is as in the settings file.

    With `until`, a time with its zone or "roll", those limits are temporary.
    `temporary` replaces the list of all that are.
    """

    mode: ModeName | msgspec.UnsetType = UNSET
    limits: dict[str, Any] | msgspec.UnsetType = UNSET
    volatility: dict[str, Any] | msgspec.UnsetType = UNSET
    heartbeat_seconds: Seconds | msgspec.UnsetType | None = UNSET
    max_rate_age_seconds: Seconds | msgspec.UnsetType | None = UNSET
    alert_levels: AlertLevels | msgspec.UnsetType = UNSET
    four_eyes: bool | msgspec.UnsetType = UNSET
    all_dates: bool | msgspec.UnsetType = UNSET
    confidential: bool | msgspec.UnsetType = UNSET
    temporary: list[dict[str, Any]] | msgspec.UnsetType = UNSET
    until: Name | None = None
    reason: Reason = ""


class PositionOptions(Strict):
    """`at` is a time with its zone."""

    at: Name | None = None
    as_of: date | None = None


class Adjustment(Strict):
    """`amount` is signed. `adjustment_id` is the caller's own, and makes a retry safe."""

    adjustment_id: Name
    currency: CurrencyCode
    amount: Number
    reason: Reason
    settle_date: date | None = None


class Release(Strict):
    reason: Reason


def _state(pool: PoolDefinition, resync_required: bool, hides_parent: bool) -> PoolState:
    given = msgspec.structs.asdict(pool) | ({"parent": None} if hides_parent else {})
    return PoolState(**given, resync_required=resync_required)


def _present(pool: Pool, scope: str) -> PoolState:
    hides_parent = pool.name == scope and bool(pool.parent and pool.parent.confidential)
    return _state(lookup.definition(pool), pool.resync_required, hides_parent)


def _end(until: str) -> End:
    if until == "roll":
        return limit_expiry.until_the_roll()
    try:
        moment = convert(until, Time)
    except Refused:
        raise Refused(
            'must be "roll", or a time with its zone such as 2030-01-02T15:00:00Z', "until"
        ) from None
    return limit_expiry.until(moment)


class _PoolsView(ApiView):
    read_roles = READERS
    write_roles = RISK_MANAGERS
    writes_within_subtree = True


class PoolListView(_PoolsView):
    @describe("list_pools", {200: Page[PoolState]}, query=PoolFilter)
    def get(self, request: Request) -> HttpResponse:
        """Pools, newest first. `pool` narrows the list to one subtree."""
        query = parse_query(request, PoolFilter)
        conditions = filters.given(
            query, parent="parent__name", mode="mode", expiry="expiry", resync_required="resync_required"
        )
        rows = lookup.subtree(filters.scope(query.pool, self.caller)).filter(**conditions)
        if query.parent:
            rows = rows.exclude(name=self.caller.pool, parent__confidential=True)
        found = page(request, rows, query, lambda pool: pool)
        return reply(
            Page(
                [_present(pool, self.caller.pool) for pool in lookup.with_details(found.results)], found.next
            )
        )


class PoolView(_PoolsView):
    """A stop must get through while Postgres is frozen, and every other thread waits for that."""

    is_known_to_runtime = False

    def identify(self, request: HttpRequest) -> Caller:
        if request.method != "PATCH":
            return super().identify(request)
        with suppress(RedisError, Unavailable, Unauthenticated):
            caller = tree_cache.identify(bearer_token(request.headers.get("Authorization", "")))
            self.is_known_to_runtime = True
            return caller
        with thread_quota.using_postgres():
            return super().identify(request)

    @describe("get_pool", {200: PoolState})
    def get(self, request: Request, name: str) -> HttpResponse:
        """A pool's settings."""
        return reply(_present(lookup.find(name, self.caller.pool), self.caller.pool))

    @describe("change_pool", {200: PoolState, 202: PoolState}, body=PoolPatch)
    def patch(self, request: Request, name: str) -> HttpResponse:
        """Change limits or the mode. It holds from the next order. A stricter mode needs only Redis."""
        body = parse_body(request, PoolPatch)
        given = {key: value for key, value in msgspec.structs.asdict(body).items() if value is not UNSET}
        reason, until = given.pop("reason"), given.pop("until")
        if until and (given.keys() != {"limits"} or not given["limits"]):
            raise Refused("goes with limits, and with nothing else", "until")
        stopped = stops.stop_if_asked(name, given, self.caller, reason) if self.is_known_to_runtime else None
        if stopped and given.keys() == {"mode"}:
            return reply(_state(*stopped))
        try:
            with thread_quota.using_postgres():
                end = _end(until) if until else None
                caller = super().identify(request)
                if stopped:
                    stops.try_to_record([lookup.find(name).tree])
                    del given["mode"]
                _, waiting = changes.amend(
                    name, given, actor=caller.actor, reason=reason, scope=caller.pool, end=end
                )
                state = msgspec.structs.replace(
                    _present(lookup.find(name), self.caller.pool), approval=waiting.pk if waiting else None
                )
                return reply(state, 202 if waiting else 200)
        except (Unavailable, *timeouts.AWAY) as error:
            if stopped and not isinstance(error, NotInForce):
                raise Unavailable(
                    f"the mode is in force, but the rest is not stored: {outage(error)}"
                ) from error
            raise


class PositionView(_PoolsView):
    @describe("get_position", {200: position.Position}, query=PositionOptions)
    def get(self, request: Request, name: str) -> HttpResponse:
        """The net open position: now, or as it was `at` a past time.

        `as_of` is hypothetical: the fills that counted on that date, at today's rates and limits.
        """
        query, pool = parse_query(request, PositionOptions), lookup.find(name, self.caller.pool)
        if query.at and query.as_of:
            raise Refused("cannot go with as_of", "at")
        if query.at:
            return reply(past_positions.at(pool, periods.parse_time(query.at, "at"), self.caller.pool))
        return reply(position.as_of(pool, query.as_of) if query.as_of else position.now(pool))


class HeadroomView(_PoolsView):
    @describe("get_headroom", {200: headroom.Headroom}, query=headroom.Question)
    def get(self, request: Request, name: str) -> HttpResponse:
        """The largest order that would pass now, and the limit that binds. No `price`: at market."""
        question, pool = parse_query(request, headroom.Question), lookup.find(name, self.caller.pool)
        found = headroom.headroom(pool.name, question, self.caller)
        if found.binding:
            [[found.binding]] = visibility.reasons([[found.binding]], self.caller)
        return reply(found)


class AdjustmentsView(_PoolsView):
    @describe(
        "adjust_position",
        {201: FillOutcome, 200: FillOutcome, 202: FillOutcome, 409: Failure},
        body=Adjustment,
    )
    def post(self, request: Request, name: str) -> HttpResponse:
        """Move a user's position by hand. It is kept as an internal fill."""
        body, user = parse_body(request, Adjustment), lookup.find(name, self.caller.pool)
        outcome = booking.adjust(
            user.name, **msgspec.structs.asdict(body), actor=self.caller.actor, scope=self.caller.pool
        )
        answer = FillOutcome.of(body.adjustment_id, outcome)
        return reply(answer, answer.status)


class ReleaseView(_PoolsView):
    @describe("release_resync", {200: PoolState}, body=Release)
    def post(self, request: Request, name: str) -> HttpResponse:
        """Lift RESYNC_REQUIRED without the gateway's list of live orders."""
        reason = parse_body(request, Release).reason
        resync.release(name, actor=self.caller.actor, reason=reason, scope=self.caller.pool)
        return reply(_present(lookup.find(name), self.caller.pool))
