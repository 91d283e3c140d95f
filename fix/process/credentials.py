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
from fix import user_status
from fix.directory import Directory, Key, Trader
from fix.inline import order_transfer
from fix.inline.live_orders import LiveOrders, State
from fix.models import InlineSession
from fix.process import claims
from fix.process.credential import LocalCredential
from fix.process.node import Node
from fix.process.relay import Relay
from fix.process.workers import OUTAGES
from fix.records import session_registry
from fix.user_status import UserStatus
from positions.orders import heartbeat

log = logging.getLogger(__name__)

GAP_SECONDS = 120
# Between resyncs that do not settle the matter: another gateway is awaited, or the list is in doubt.
AGAIN_SECONDS = 5.0


class LocalCredentials:
    def __init__(self, node: Node) -> None:
        self.node = node
        self.by_key = {key: LocalCredential(node, key, orders) for key, orders in node.file.lists()}
        self.relays: dict[Key, Relay] = {}
        for credential in self.by_key.values():
            state = credential.orders.state
            # The machine went down under a session, so the last writes may not have reached the disk.
            state.is_doubtful |= state.open_in_boot not in ("", node.boot)
            state.open_in_boot = ""

    def take(self, trader: Trader) -> LocalCredential | None:
        """None while another connection has it."""
        key = (trader.venue, trader.comp_id)
        credential = self.by_key.get(key)
        if credential and credential.is_taken:
            return None
        if credential is None or credential.user != trader.user:
            logon_id = credential.orders.state.logon_id if credential else 0
            if credential:
                self._leave(credential)
            credential = self.by_key[key] = LocalCredential(
                self.node, key, LiveOrders(State(trader.user, logon_id))
            )
        credential.is_taken = True
        return credential

    async def run(self, relay: Relay) -> None:
        credential = relay.credential
        self.relays[credential.key] = relay
        try:
            await relay.run()
        finally:
            del self.relays[credential.key]
            credential.figures = relay.figures()
            log.info("%s ended: %s", credential, relay.ended_by)

    async def release(self, credential: LocalCredential) -> None:
        try:
            if credential.orders.state.open_in_boot:
                await credential.end_logon()
                await credential.send_events()
                # Before the claim goes, so that the next node finds the list.
                with suppress(*OUTAGES):
                    await self._publish([credential], self.node.postgres.call)
            with suppress(*OUTAGES):
                await self.node.redis.call(claims.give_up, self.node.name, {credential.key: 0})
        finally:
            credential.is_taken = credential.is_claimed = False

    def follow(self, directory: Directory) -> None:
        for key, credential in list(self.by_key.items()):
            trader, venue = directory.trader(key[0], [key[1]]), directory.venues.get(key[0])
            is_current = bool(trader and trader.user == credential.user and venue and venue.listen)
            if relay := self.relays.get(key):
                relay.follow(directory)
                if not is_current:
                    relay.close("its venue or credential was changed or removed")
            elif not (is_current or credential.is_taken or credential.orders or credential.orders.has_news):
                self._forget(credential)
                self.node.spawn(self._erase(key))

    async def claim(
        self, credentials: Sequence[LocalCredential], call: Callable[..., Awaitable[Any]]
    ) -> None:
        logon_ids = {credential.key: credential.orders.state.logon_id for credential in credentials}
        found = await call(claims.claim, self.node.name, logon_ids)
        for credential in credentials:
            logon_id, state = found[credential.key], credential.orders.state
            if state.logon_id != logon_ids[credential.key] or not state.open_in_boot:
                continue
            credential.is_claimed = logon_id != claims.TAKEN
            if not credential.is_claimed and (relay := self.relays.get(credential.key)):
                relay.close("the credential is logged on through another node")
            # Another node had it while this one could not ask.
            if logon_id > credential.previous_logon_id and logon_id != state.logon_id:
                state.is_doubtful, state.logon_id = True, max(state.logon_id, logon_id + 1)
                credential.previous_logon_id = logon_id

    async def renew_claims(self) -> None:
        if self.relays or self.node.redis.is_stalled:
            await self.claim([relay.credential for relay in self.relays.values()], self.node.redis.probe)

    async def watch_sessions(self) -> None:
        """The kill switch and the dead man's switch."""
        relays = [relay for relay in self.relays.values() if relay.is_admitted]
        for relay in relays:
            if relay.is_silent:
                relay.close("one side has been silent for too long")
            if relay.gap_since and time.monotonic() - relay.gap_since > GAP_SECONDS:
                what = f"messages of the venue to {relay.credential} are missing, and fills may be among them"
                relay.credential.alert_once("FIX_GAP", what)
        if not relays:
            return
        began = time.monotonic()
        # A rebuild forgets heartbeats, so one that still holds is given again.
        beating = [
            relay
            for relay in relays
            if _is_alive(relay)
            and (relay.heard_at > relay.beat_at or relay.credential.user_status.is_unplugged)
        ]
        await self._read_user_statuses(
            [relay.credential for relay in relays], [relay.credential for relay in beating]
        )
        for relay in beating:
            relay.beat_at = began
        for relay in relays:
            status = relay.credential.user_status
            if status.refuses_logon or (status.is_unplugged and not _is_alive(relay)):
                relay.unplug()

    async def follow_up(self) -> None:
        """What is owed to the runtime, for those that are not connected too."""
        away = [credential for credential in self.by_key.values() if not credential.is_taken]
        if away:
            await self._read_user_statuses(away, [])
        for credential in away:
            venue = self.node.directory.venues.get(credential.key[0])
            if not credential.user_status.is_unplugged:
                credential.alerted.discard("NOT_CANCELLED")
            elif (
                credential.orders
                and not credential.is_taken
                and (not venue or venue.behaviour().on_disconnect == "keeps")
            ):
                ids = ", ".join(order.order_id for order in list(credential.orders)[:10])
                what = f"{len(credential.orders)} order(s) of {credential} could not be cancelled"
                credential.alert_once("NOT_CANCELLED", f"{what}, and stay reserved: {ids}")
        for credential in () if self.node.journal.waiting else self.by_key.values():
            credential.orders.tell_booked()
        for credential in [credential for credential in self.by_key.values() if credential.orders.has_news]:
            await credential.send_events()
            credential.save()

    async def resync(self) -> None:
        # The order of a fill in the journal is not listed, and must not end before that fill counts.
        if self.node.journal.waiting:
            return
        for credential in list(self.by_key.values()):
            if credential.user_status.needs_resync and credential.orders.state.is_doubtful:
                what = (
                    f"the gateway's list for {credential} may lack orders, so it does not answer the resync"
                )
                credential.alert_once("RESYNC_REQUIRED", f"{what}; check the venue, and release the user")
            elif _wants_resync(credential) and time.monotonic() >= credential.next_resync_at:
                try:
                    with suppress(*OUTAGES):
                        await self._resync(credential)
                except Refused as refused:
                    credential.next_resync_at = time.monotonic() + AGAIN_SECONDS
                    credential.alert_once(
                        "RESYNC_REQUIRED", f"the list for {credential} is refused: {refused}"
                    )

    async def publish(self) -> None:
        await self._publish(
            [
                credential
                for credential in self.by_key.values()
                if credential.key in self.relays or not credential.is_published
            ],
            self.node.background.start,
        )

    async def _resync(self, credential: LocalCredential) -> None:
        if credential.is_taken:
            # Or an order whose fills are among the missing messages could end before they count.
            if (
                credential.is_claimed
                and (relay := self.relays.get(credential.key))
                and not relay.session.has_gap
            ):
                await self._give_list(credential)
            return
        # As for a logon, so that no node has a later list, or starts one meanwhile.
        credential.is_taken, node, key = True, self.node, credential.key
        try:
            claimed = (await node.redis.call(claims.claim, node.name, {key: 0}))[key]
            stored = await node.postgres.call(session_registry.stored_orders, key, node.name)
            if (
                claimed != claims.TAKEN
                and order_transfer.latest(credential.orders, stored, claimed) is credential.orders
            ):
                await self._give_list(credential)
            else:
                credential.is_published, credential.next_resync_at = False, time.monotonic() + AGAIN_SECONDS
        finally:
            await self.release(credential)

    async def _give_list(self, credential: LocalCredential) -> None:
        """While no resync is due, it only reserves what the runtime lacks, and names what we lack."""
        await self._read_user_statuses([credential], [])
        status, state = credential.user_status, credential.orders.state
        if not _wants_resync(credential) or (status.needs_resync and state.is_doubtful):
            return
        answer = await credential.resync()
        if not answer.awaiting:  # After a restore, the fills may not be in yet.
            credential.orders.tell_booked_again()
        state.generation = status.generation
        state.is_doubtful &= bool(answer.unlisted or answer.awaiting)
        credential.user_status = credential.user_status._replace(needs_resync=bool(answer.awaiting))
        credential.next_resync_at = time.monotonic() + AGAIN_SECONDS * bool(
            answer.awaiting or state.is_doubtful
        )
        credential.save()

    async def _read_user_statuses(
        self, credentials: Sequence[LocalCredential], beating: Sequence[LocalCredential]
    ) -> None:
        def read() -> dict[str, UserStatus]:
            for credential in beating:
                with suppress(Refused, Unavailable):
                    heartbeat.beat(credential.user, credential.caller)
            return user_status.read({credential.user for credential in credentials})

        found = await self.node.redis.probe(read)
        for credential in credentials:
            # What is not known now must not stop a session, but a stop that was known holds.
            unknown = credential.user_status._replace(is_unplugged=credential.user_status.refuses_logon)
            credential.set_user_status(found.get(credential.user, unknown))

    async def _publish(
        self, credentials: Sequence[LocalCredential], call: Callable[..., Awaitable[Any]]
    ) -> None:
        credentials = [credential for credential in credentials if credential.orders.state.logon_id]
        if not credentials:
            return
        rows = [self._row(credential) for credential in credentials]
        for credential in credentials:
            credential.is_published = True
        try:
            outdated = await call(session_registry.publish, rows)
        except (Exception, asyncio.CancelledError):
            for credential in credentials:
                credential.is_published = False
            raise
        for credential in credentials:
            if credential.key in outdated and not (credential.is_taken or credential.orders.has_news):
                self._forget(credential)

    def _row(self, credential: LocalCredential) -> InlineSession:
        relay = self.relays.get(credential.key)
        figures = relay.figures() if relay else credential.figures
        figures.live_orders = len(credential.orders)
        is_open = credential.is_taken and credential.orders.state.open_in_boot
        return InlineSession(
            venue=credential.key[0],
            comp_id=credential.key[1],
            user=credential.user,
            logon_id=credential.orders.state.logon_id,
            node=self.node.name,
            connected=bool(relay and relay.is_admitted),
            seen_at=timezone.now(),
            figures=to_json_data(figures),
            live_orders=None if is_open else order_transfer.encode(credential.orders),
        )

    def _leave(self, credential: LocalCredential) -> None:
        if credential.orders:
            what = f"the credential {credential} has gone to another user"
            credential.alert_once(
                "NOT_CANCELLED", f"{what}, and {len(credential.orders)} order(s) stay reserved"
            )
        self._forget(credential)

    def _forget(self, credential: LocalCredential) -> None:
        if self.by_key.get(credential.key) is credential:
            del self.by_key[credential.key]
            self.node.file.forget(credential.key)

    async def _erase(self, key: Key) -> None:
        with suppress(*OUTAGES):
            await self.node.background.start(session_registry.forget, key)


def _is_alive(relay: Relay) -> bool:
    """By its user's own dead man's switch; false without one."""
    return time.monotonic() - relay.heard_at < relay.credential.user_status.heartbeat_seconds


def _wants_resync(credential: LocalCredential) -> bool:
    # After any rebuild too: the user may have been released before this node was asked.
    status, state = credential.user_status, credential.orders.state
    return status.needs_resync or state.is_doubtful or status.generation not in ("", state.generation)
