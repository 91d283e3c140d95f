"""A complete settings file after every change, to bring a new or restored database up to date."""

import logging
from contextlib import suppress
from pathlib import Path

from django.conf import settings
from msgspec.structs import replace

from common import events
from common.amounts import plain
from common.commands import read_file
from common.errors import Refused
from common.models import SettingsRevision
from common.postgres import timeouts
from fix import venues
from positions import calendar
from positions.models import Pool
from positions.pools import change_log, change_plan
from positions.recovery import database_regression
from positions.rules import modes
from rates import forward_terms, settlement_lags, table
from reflector_site.home import private_folder, write_atomically
from reflector_site.settings_files import settings_file
from reflector_site.settings_files.settings_file import Document

log = logging.getLogger(__name__)

ACTOR = "snapshot"
_MOST_POOLS_AT_ONCE = 200


def files() -> list[Path]:
    """Oldest first."""
    return sorted((settings.REFLECTOR_HOME / "settings").glob("[!.]*.json"))


def write_if_quick() -> None:
    """After a change. A large installation's file is left to the worker, or to the end of a command."""
    with suppress(*timeouts.AWAY):
        if not Pool.objects.all()[_MOST_POOLS_AT_ONCE:].exists():
            write_if_behind()


def write_if_behind() -> None:
    """Also run on a schedule: a change may have been made on another node, or by a process that then died."""
    folder = settings.REFLECTOR_HOME / "settings"
    if (folder / _name(events.settings_revision())).exists():
        return
    document = settings_file.export(as_snapshot=True)
    assert document.snapshot is not None
    try:
        name = _name(document.snapshot.revision)
        write_atomically(private_folder(folder) / name, settings_file.render(document))
    except (OSError, Refused) as error:
        # Postgres has the settings, so nothing stops for the lack of a copy.
        log.warning("The settings snapshot cannot be written: %s", error)
        return
    for old in files()[: -settings.SETTINGS_FILES_KEPT]:
        old.unlink(missing_ok=True)


def restore_if_ahead() -> None:
    for path in files()[-1:]:
        try:
            document = settings_file.parse(read_file(path, settings_file.MAX_BYTES))
            if document.snapshot is None:
                raise Refused("is required", "snapshot")
            if document.snapshot.revision > events.settings_revision():
                _restore(document, document.snapshot)
        except Refused as refused:
            raise Refused(f"the settings snapshot {path} cannot be used: {refused}") from None


def _restore(document: Document, state: settings_file.SnapshotState) -> None:
    rates = {code: plain(currency.rate) for code, currency in document.currencies.items()}
    stored = table.RateTable("USD", state.rates_version, rates, state.confirmed_at)
    with events.changing():
        # So that what is restored counts as changed since every export before it.
        SettingsRevision.objects.update_or_create(pk=1, defaults={"number": state.revision - 1})
        units = dict.fromkeys(rates, 1) | settings_file.quoted_per_of(document)
        table.restore(stored, settings_file.decimals_of(document), units, actor=ACTOR)
        settlement_lags.change(dict.fromkeys(rates) | settings_file.lags_of(document), actor=ACTOR)
        forward_terms.change(settings_file.forward_terms_of(document, unstated=None), actor=ACTOR)
        calendar.set_holidays({code: document.holidays.get(code, []) for code in rates}, actor=ACTOR)
        # It has what a database that went back has lost of the settings, but not of the fills.
        stopped = database_regression.stopped()
        pools = [
            replace(
                pool,
                mode=modes.strictest([pool.mode, stopped.get(pool.name, pool.mode)]),
                temporary=pool.temporary or [],
            )
            for pool in document.pools
        ]
        # Each change in it has passed four eyes already.
        change_log.commit(change_plan.plan(pools), actor=ACTOR, reason="")
        venues.apply(document.venues, actor=ACTOR)
        SettingsRevision.objects.update(number=state.revision)


def _name(revision: int) -> str:
    return f"settings-{revision:012d}.json"
