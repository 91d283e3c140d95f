"""What the process knows of the settings. It goes on from the last one read while Postgres is away."""

from collections.abc import Iterable
from typing import NamedTuple

from msgspec import Struct

from common.postgres.locks import one_view
from fix import execution_reports, venues
from fix.definitions import VenueDefinition
from fix.execution_reports import Dialect
from fix.protocol.messages import Message
from fix.protocol.tags import Tag
from positions.models import Credential
from positions.rules.dates.forwards import ForwardTerms
from rates import forward_terms, table

Key = tuple[str, str]  # of a credential: venue, comp id


class Trader(NamedTuple):
    venue: str
    comp_id: str
    credential_id: int
    user: str


class Directory(Struct, dict=True):
    venues: dict[str, VenueDefinition] = {}
    traders: dict[str, dict[str, Trader]] = {}  # by venue and comp id
    decimals: dict[str, int] = {}
    forward_terms: ForwardTerms = {}

    def __post_init__(self) -> None:
        self._dialects = {name: venue.behaviour().dialect() for name, venue in self.venues.items()}

    def dialect(self, venue: str) -> Dialect:
        return self._dialects.get(venue) or Dialect()

    def trader(self, venue: str, comp_ids: Iterable[str]) -> Trader | None:
        """The first that has a credential there."""
        return next(filter(None, map(self.traders.get(venue, {}).get, comp_ids)), None)

    def sender_of(self, venue: str, message: Message) -> Trader | None:
        sender, sub_id = message.get(Tag.SENDER_COMP_ID), message.get(Tag.SENDER_SUB_ID)
        return self.trader(venue, [f"{sender}/{sub_id}", sender] if sub_id else [sender])

    def named_in(self, venue: str, report: Message) -> Trader | None:
        return self.trader(venue, execution_reports.comp_ids(report))


def read() -> Directory:
    with one_view():
        found = venues.stored()
        if not found:
            return Directory()
        rows = Credential.objects.filter(venue__in=found).exclude(comp_id="")
        traders: dict[str, dict[str, Trader]] = {}
        for trader in map(Trader._make, rows.values_list("venue", "comp_id", "id", "user__name")):
            traders.setdefault(trader.venue, {})[trader.comp_id] = trader
        return Directory(found, traders, table.current_decimals(), forward_terms.current())
