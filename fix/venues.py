"""Every change to a venue: the settings file, snapshots and the admin all come through here."""

from collections.abc import Sequence

from common import events
from common.errors import Refused
from common.shapes import convert, to_json_data
from fix import definitions
from fix.definitions import VenueDefinition
from fix.models import Venue
from rates import table

CHANGED = "venues.changed"


def stored() -> dict[str, VenueDefinition]:
    return {row.name: definition(row) for row in Venue.objects.all()}


def definition(row: Venue) -> VenueDefinition:
    venue: VenueDefinition = convert({**row.settings, "name": row.name}, VenueDefinition)
    return venue


def apply(wanted: Sequence[VenueDefinition], *, actor: str) -> list[str]:
    """Create or replace these venues, all or none. Returns the names of those that changed."""
    if not wanted:
        return []
    with events.changing():
        before = stored()
        _check(wanted, before)
        changed = [venue for venue in wanted if venue != before.get(venue.name)]
        for venue in changed:
            settings = to_json_data(venue)
            del settings["name"]
            Venue.objects.update_or_create(name=venue.name, defaults={"settings": settings})
            verb = "Changed" if venue.name in before else "Created"
            _record(f"{verb} the venue {venue.name}", actor, {"venue": venue.name, "settings": settings})
    return [venue.name for venue in changed]


def remove(name: str, *, actor: str) -> None:
    with events.changing():
        if Venue.objects.filter(name=name).delete()[0]:
            _record(f"Deleted the venue {name}", actor, {"venue": name})


def _check(wanted: Sequence[VenueDefinition], before: dict[str, VenueDefinition]) -> None:
    currencies = table.current_decimals()
    listed: dict[str, VenueDefinition] = {}
    for venue in wanted:
        if listed.setdefault(venue.name, venue) is not venue:
            raise Refused("is listed twice", f"venue {venue.name}")
        try:
            definitions.check(venue, currencies)
        except Refused as refused:
            raise Refused(refused.message, f"venue {venue.name}, {refused.field}") from None
    definitions.check_together([*(venue for venue in before.values() if venue.name not in listed), *wanted])


def _record(summary: str, actor: str, data: dict[str, object]) -> None:
    events.record(CHANGED, summary, actor=actor, data=data, changes_settings=True)
