"""From a new connection to a running session, or to the reason why not."""

import asyncio
import logging
import socket
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from typing import Any

from fix import user_status
from fix.definitions import VenueDefinition
from fix.directory import Trader
from fix.inline import order_transfer
from fix.process import claims
from fix.process.credential import LocalCredential
from fix.process.credentials import LocalCredentials
from fix.process.relay import Relay
from fix.process.workers import OUTAGES
from fix.protocol import messages
from fix.protocol.messages import Garbled, Message, OtherVersion, printable
from fix.protocol.tags import Tag
from fix.protocol.values import Boolean, MsgType
from fix.records import session_registry
from fix.transport import link
from fix.transport.link import Link

log = logging.getLogger(__name__)

LOGON_SECONDS = 5.0
MAX_WAITING = 256
# A trader may be back before the gateway has finished with its last connection, or read a new credential.
GRACE_SECONDS = 2
_TAKEN = "ALREADY_LOGGED_ON: this credential is in use"
_UNREACHABLE = "VENUE_UNREACHABLE: the gateway cannot connect to the venue"


class LogonRefused(Exception):
    """The text starts with a code, and is for the trader."""


class Logons:
    def __init__(self, credentials: LocalCredentials) -> None:
        self._credentials, self._node = credentials, credentials.node
        self._waiting: dict[asyncio.Task[Any] | None, str] = {}  # peers, the oldest first
        self._refusals_sent: dict[Trader, str] = {}

    def take(self, name: str, connection: socket.socket, peer: str) -> None:
        if venue := self._node.directory.venues.get(name):
            self._node.spawn(self._serve(venue, connection, peer))
        else:
            connection.close()

    async def _serve(self, venue: VenueDefinition, connection: socket.socket, peer: str) -> None:
        with ExitStack() as stack:
            with self._counted(peer):
                try:
                    async with asyncio.timeout(LOGON_SECONDS):
                        trader = stack.enter_context(
                            closing(await link.take_over(connection, venue.listen_tls))
                        )
                        logon = await _first_message(trader)
                except (Garbled, OSError) as error:
                    if isinstance(error, OtherVersion):
                        self._log_out(None, error.message, trader, f"UNSUPPORTED_VERSION: {error}")
                    log.warning("Closing %s, which connected for %s: %s", peer, venue.name, _cause(error))
                    return
                identity = await self._identify(venue.name, logon) if logon else None
            if logon and trader.is_open:
                await self._log_on(
                    self._node.directory.venues.get(venue.name, venue), identity, logon, trader
                )

    @contextmanager
    def _counted(self, peer: str) -> Iterator[None]:
        if len(self._waiting) >= MAX_WAITING and (oldest := next(iter(self._waiting))):
            # The oldest, so that idle connections cannot keep a trader out.
            log.warning(
                "Closing %s: %d connections have not logged on", self._waiting.pop(oldest), MAX_WAITING
            )
            oldest.cancel()
        self._waiting[asyncio.current_task()] = peer
        try:
            yield
        finally:
            self._waiting.pop(asyncio.current_task(), None)

    async def _identify(self, venue: str, logon: Message) -> Trader | None:
        deadline = time.monotonic() + GRACE_SECONDS
        while not (found := self._node.directory.sender_of(venue, logon)) and time.monotonic() < deadline:
            await asyncio.sleep(0.1)
        return found

    async def _log_on(
        self, venue: VenueDefinition, identity: Trader | None, logon: Message, trader: Link
    ) -> None:
        try:
            if identity is None or not logon.repeated.isdisjoint((Tag.SENDER_COMP_ID, Tag.SENDER_SUB_ID)):
                raise LogonRefused("UNKNOWN_CREDENTIAL: no user has this SenderCompID at this venue")
            credential = await self._take(identity)
            try:
                await self._prepare(credential)
                relay = Relay(credential, venue, trader, await self._dial(venue), logon)
                await self._credentials.run(relay)
                if relay.session.is_logged_on:
                    self._refusals_sent.pop(identity, None)
            finally:
                await self._credentials.release(credential)
        except LogonRefused as refusal:
            sender = printable(logon.get(Tag.SENDER_COMP_ID), 100)
            log.warning(
                "Refused the logon of %s from %s for %s: %s", sender, trader.peer, venue.name, refusal
            )
            self._log_out(identity, logon, trader, str(refusal))

    def _log_out(self, identity: Trader | None, logon: Message, trader: Link, text: str) -> None:
        # An engine counts our Logout as a message of the venue's. One that keeps its numbers, and redials
        # for an hour, would end up far ahead of the venue, so it is told each reason once.
        keeps_numbers = logon.number > 1 and logon.get(Tag.RESET_SEQ_NUM_FLAG) != Boolean.YES
        if identity and keeps_numbers:
            # A venue that is down is routine, and without the gateway would be only a closed connection too.
            if text in (_UNREACHABLE, self._refusals_sent.get(identity)):
                return
            self._refusals_sent[identity] = text
        trader.send(
            messages.compose(logon.version, MsgType.LOGOUT, logon.route_back(), 1, [(Tag.TEXT, text)])
        )

    async def _take(self, identity: Trader) -> LocalCredential:
        deadline = time.monotonic() + GRACE_SECONDS
        while (credential := self._credentials.take(identity)) is None:
            if time.monotonic() > deadline:
                raise LogonRefused(_TAKEN)
            await asyncio.sleep(0.05)
        return credential

    async def _prepare(self, credential: LocalCredential) -> None:
        """With a server away it goes by what it last knew, so that a trader can always come to cancel."""
        node, key = self._node, credential.key
        stored = claimed = None
        with suppress(*OUTAGES):
            found = await node.redis.call(user_status.read, [credential.user])
            credential.set_user_status(found.get(credential.user, credential.user_status))
        if credential.user_status.refuses_logon:
            raise LogonRefused("UNPLUGGED: the pool is unplugged")
        with suppress(*OUTAGES):
            claimed = (await node.redis.call(claims.claim, node.name, {key: 0}))[key]
        with suppress(*OUTAGES):
            stored = await node.postgres.call(session_registry.stored_orders, key, node.name)
        if claimed == claims.TAKEN or (not claimed and stored and stored.is_connected_elsewhere):
            raise LogonRefused(_TAKEN)
        orders, status = (
            order_transfer.latest(credential.orders, stored, claimed or 0),
            credential.user_status,
        )
        # Postgres may have been restored, so its list or its lack of one counts only if Redis bears it out.
        is_vouched_for = orders.state.logon_id and (orders is credential.orders or claimed)
        if not is_vouched_for and (status.needs_resync or not status.generation):
            orders.state.is_doubtful = True
        credential.adopt(orders)
        await credential.begin_logon()
        with suppress(*OUTAGES):
            await self._credentials.claim([credential], node.redis.call)

    async def _dial(self, venue: VenueDefinition) -> Link:
        try:
            return await link.dial(venue.connect or "", venue.connect_tls)
        except OSError as error:
            log.warning("%s cannot be reached at %s: %s", venue.name, venue.connect, error)
            raise LogonRefused(_UNREACHABLE) from None


async def _first_message(trader: Link) -> Message | None:
    first = await trader.receive(1)
    if first and first[0].msg_type != MsgType.LOGON:
        raise Garbled("the first message is no Logon")
    return first[0] if first else None


def _cause(error: Exception) -> str:
    if isinstance(error, TimeoutError):
        return f"no Logon within {LOGON_SECONDS:g} s"
    return (
        f"garbled input: {error}"
        if isinstance(error, Garbled)
        else f"TLS failed: {str(error) or 'it hung up'}"
    )
