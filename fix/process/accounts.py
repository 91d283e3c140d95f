"""The credentials that this node has served, and what it does for them unasked."""

import asyncio
import logging
import time
from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress
from typing import Any

from django.utils import timezone

from common.errors import Refused, Unavailable
from common.shapes import to_json_data
from fix import handover, risk
from fix.directory import Directory, Trader
from fix.inline.live_orders import LiveOrders, State
from fix.models import InlineSession
from fix.process import claims, telling
from fix.process.account import Account
from fix.process.files import Key
from fix.process.node import Node
from fix.process.relay import Relay
from fix.process.workers import OUTAGES
from fix.risk import Standing

log = logging.getLogger(__name__)

GAP_SECONDS = 120
# Between resyncs that do not settle the matter: another gateway is awaited, or the list is in doubt.
AGAIN_SECONDS = 5.0


class Accounts:
    def __init__(self, node: Node) -> None:
        self.node = node
        self.by_key = {key: Account(node, key, orders) for key, orders in node.file.lists()}
        self.relays: dict[Key, Relay] = {}
        for account in self.by_key.values():
            state = account.orders.state
            # The machine went down under a session, so the last writes may not have reached the disk.
            state.is_doubtful |= state.open_in_boot not in ("", node.boot)
            state.open_in_boot = ""

    def take(self, trader: Trader) -> Account | None:
        """None while another connection has it."""
        key = (trader.venue, trader.comp_id)
        account = self.by_key.get(key)
        if account and account.is_taken:
            return None
        if account is None or account.user != trader.user:
            visit = account.orders.state.visit if account else 0
            if account:
                self._leave(account)
            account = self.by_key[key] = Account(self.node, key, LiveOrders(State(trader.user, visit)))
        account.is_taken = True
        return account

    async def run(self, relay: Relay) -> None:
        account = relay.account
        self.relays[account.key] = relay
        try:
            await relay.run()
        finally:
            del self.relays[account.key]
            account.figures = relay.figures()
            log.info("%s ended: %s", account, relay.ended_by)

    async def release(self, account: Account) -> None:
        try:
            if account.orders.state.open_in_boot:
                await account.end_visit()
                await account.tell_runtime()
                # Before the claim goes, so that the next node finds the list.
                with suppress(*OUTAGES):
                    await self._tell([account], self.node.postgres.call)
            with suppress(*OUTAGES):
                await self.node.redis.call(claims.give_up, self.node.name, {account.key: 0})
        finally:
            account.is_taken = account.is_claimed = False

    def follow(self, directory: Directory) -> None:
        for key, account in list(self.by_key.items()):
            trader, venue = directory.trader(key[0], [key[1]]), directory.venues.get(key[0])
            is_current = bool(trader and trader.user == account.user and venue and venue.listen)
            if relay := self.relays.get(key):
                relay.follow(directory)
                if not is_current:
                    relay.close("its venue or credential was changed or removed")
            elif not (is_current or account.is_taken or account.orders or account.orders.state.notices):
                self._forget(account)
                self.node.spawn(self._erase(key))

    async def claim(self, accounts: Sequence[Account], call: Callable[..., Awaitable[Any]]) -> None:
        visits = {account.key: account.orders.state.visit for account in accounts}
        found = await call(claims.claim, self.node.name, visits)
        for account in accounts:
            visit, state = found[account.key], account.orders.state
            if state.visit != visits[account.key] or not state.open_in_boot:
                continue
            account.is_claimed = visit != claims.TAKEN
            if not account.is_claimed and (relay := self.relays.get(account.key)):
                relay.close("the credential is logged on through another node")
            # Another node had it while this one could not ask.
            if visit > account.previous_visit and visit != state.visit:
                state.is_doubtful, state.visit = True, max(state.visit, visit + 1)
                account.previous_visit = visit

    async def renew_claims(self) -> None:
        if self.relays or self.node.redis.is_stalled:
            await self.claim([relay.account for relay in self.relays.values()], self.node.redis.probe)

    async def watch_sessions(self) -> None:
        """The kill switch and the dead man's switch."""
        relays = [relay for relay in self.relays.values() if relay.is_admitted]
        for relay in relays:
            if relay.is_silent:
                relay.close("one side has been silent for too long")
            if relay.gap_since and time.monotonic() - relay.gap_since > GAP_SECONDS:
                what = f"messages of the venue to {relay.account} are missing, and fills may be among them"
                relay.account.alert_once("FIX_GAP", what)
        if not relays:
            return
        began = time.monotonic()
        # A rebuild forgets heartbeats, so one that still holds is given again.
        beating = [
            relay
            for relay in relays
            if _is_alive(relay) and (relay.heard_at > relay.beat_at or relay.account.standing.is_unplugged)
        ]
        await self._read_standings([relay.account for relay in relays], [relay.account for relay in beating])
        for relay in beating:
            relay.beat_at = began
        for relay in relays:
            standing = relay.account.standing
            if standing.refuses_logon or (standing.is_unplugged and not _is_alive(relay)):
                relay.unplug()

    async def tend(self) -> None:
        """What is owed to the runtime, for those that are not connected too."""
        away = [account for account in self.by_key.values() if not account.is_taken]
        if away:
            await self._read_standings(away, [])
        for account in away:
            venue = self.node.directory.venues.get(account.key[0])
            if not account.standing.is_unplugged:
                account.alerted.discard("NOT_CANCELLED")
            elif account.orders and not account.is_taken and (not venue or venue.on_disconnect == "keeps"):
                ids = ", ".join(order.order_id for order in list(account.orders)[:10])
                what = (
                    f"{len(account.orders)} order(s) of {account} could not be cancelled, and stay reserved"
                )
                account.alert_once("NOT_CANCELLED", f"{what}: {ids}")
        for account in [account for account in self.by_key.values() if account.orders.state.notices]:
            await account.tell_runtime()
            account.save()

    async def resync(self) -> None:
        # The order of a fill in the journal is not listed, and must not end before that fill counts.
        if self.node.journal.waiting:
            return
        for account in list(self.by_key.values()):
            if account.standing.needs_resync and account.orders.state.is_doubtful:
                what = f"the gateway's list for {account} may lack orders, so it does not answer the resync"
                account.alert_once("RESYNC_REQUIRED", f"{what}; check the venue, and release the user")
            elif _wants_resync(account) and time.monotonic() >= account.next_resync_at:
                try:
                    with suppress(*OUTAGES):
                        await self._resync(account)
                except Refused as refused:
                    account.next_resync_at = time.monotonic() + AGAIN_SECONDS
                    account.alert_once("RESYNC_REQUIRED", f"the list for {account} is refused: {refused}")

    async def tell(self) -> None:
        await self._tell(
            [
                account
                for account in self.by_key.values()
                if account.key in self.relays or not account.is_told
            ],
            self.node.chores.start,
        )

    async def _resync(self, account: Account) -> None:
        if account.is_taken:
            # Or an order whose fills are among the missing messages could end before they count.
            if account.is_claimed and (relay := self.relays.get(account.key)) and not relay.session.has_gap:
                await self._give_list(account)
            return
        # As for a logon, so that no node has a later list, or starts one meanwhile.
        account.is_taken, node, key = True, self.node, account.key
        try:
            claimed = (await node.redis.call(claims.claim, node.name, {key: 0}))[key]
            stored = await node.postgres.call(telling.handover_of, key, node.name)
            if claimed != claims.TAKEN and handover.latest(account.orders, stored, claimed) is account.orders:
                await self._give_list(account)
            else:
                account.is_told, account.next_resync_at = False, time.monotonic() + AGAIN_SECONDS
        finally:
            await self.release(account)

    async def _give_list(self, account: Account) -> None:
        """While no resync is due, it only reserves what the runtime lacks, and names what we lack."""
        await self._read_standings([account], [])
        standing, state = account.standing, account.orders.state
        if not _wants_resync(account) or (standing.needs_resync and state.is_doubtful):
            return
        answer = await account.resync()
        state.generation, state.is_doubtful = standing.generation, state.is_doubtful and bool(answer.unlisted)
        account.standing = account.standing._replace(needs_resync=bool(answer.awaiting))
        account.next_resync_at = time.monotonic() + AGAIN_SECONDS * bool(answer.awaiting or state.is_doubtful)
        account.save()

    async def _read_standings(self, accounts: Sequence[Account], beating: Sequence[Account]) -> None:
        def read() -> dict[str, Standing]:
            for account in beating:
                with suppress(Refused, Unavailable):
                    risk.beat(account.user, account.caller)
            return risk.standings({account.user for account in accounts})

        found = await self.node.redis.probe(read)
        for account in accounts:
            # What is not known now must not stop a session, but a stop that was known holds.
            unknown = account.standing._replace(is_unplugged=account.standing.refuses_logon)
            account.stand(found.get(account.user, unknown))

    async def _tell(self, accounts: Sequence[Account], call: Callable[..., Awaitable[Any]]) -> None:
        accounts = [account for account in accounts if account.orders.state.visit]
        if not accounts:
            return
        rows = [self._row(account) for account in accounts]
        for account in accounts:
            account.is_told = True
        try:
            outdated = await call(telling.tell, rows)
        except (Exception, asyncio.CancelledError):
            for account in accounts:
                account.is_told = False
            raise
        for account in accounts:
            if account.key in outdated and not (account.is_taken or account.orders.state.notices):
                self._forget(account)

    def _row(self, account: Account) -> InlineSession:
        relay = self.relays.get(account.key)
        figures = relay.figures() if relay else account.figures
        figures.live_orders = len(account.orders)
        is_open = account.is_taken and account.orders.state.open_in_boot
        return InlineSession(
            venue=account.key[0],
            comp_id=account.key[1],
            user=account.user,
            visit=account.orders.state.visit,
            node=self.node.name,
            connected=bool(relay and relay.is_admitted),
            seen_at=timezone.now(),
            figures=to_json_data(figures),
            handover=None if is_open else handover.encode(account.orders),
        )

    def _leave(self, account: Account) -> None:
        if account.orders:
            what = (
                f"the credential {account} has gone to another user, and {len(account.orders)} order(s) stay"
            )
            account.alert_once("NOT_CANCELLED", f"{what} reserved")
        self._forget(account)

    def _forget(self, account: Account) -> None:
        if self.by_key.get(account.key) is account:
            del self.by_key[account.key]
            self.node.file.forget(account.key)

    async def _erase(self, key: Key) -> None:
        with suppress(*OUTAGES):
            await self.node.chores.start(telling.forget, key)


def _is_alive(relay: Relay) -> bool:
    """By its user's own dead man's switch; false without one."""
    return time.monotonic() - relay.heard_at < relay.account.standing.heartbeat_seconds


def _wants_resync(account: Account) -> bool:
    # After any rebuild too: the user may have been released before this node was asked.
    standing, state = account.standing, account.orders.state
    return standing.needs_resync or state.is_doubtful or standing.generation not in ("", state.generation)
