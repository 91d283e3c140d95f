"""Where history starts. At an upgrade, it works out from the log what earlier releases did not keep apart."""

from collections import Counter
from datetime import date
from itertools import count
from typing import Any

from django.utils import timezone

from common.errors import Refused
from common.models import Event
from common.postgres.locks import Lock, holding, one_view
from common.shapes import to_json_data
from positions import outbox
from positions.models import BusinessDate, DayEnd, HistoryStart, Pool, PoolVersion
from positions.pools import change_log, lookup, versions
from positions.rules import pool_entries
from rates.models import RateSnapshot


def seed() -> None:
    if HistoryStart.objects.exists():
        return
    with holding(Lock.SETTINGS), one_view():
        now, replayed = timezone.now(), _replayed_pools()
        PoolVersion.objects.all().delete()
        if replayed is None:
            versions.record(list(Pool.objects.values_list("pk", flat=True)), 0)
        else:
            PoolVersion.objects.bulk_create(replayed, batch_size=1000)
        DayEnd.objects.bulk_create(_earlier_rolls(), ignore_conflicts=True)
        HistoryStart.objects.create(pk=1, began_at=now, pools_from=now if replayed is None else None)


def _earlier_rolls() -> list[DayEnd]:
    found = []
    rolls = Event.objects.filter(kind=outbox.ROLLED).order_by("seq")
    for seq, at, day in rolls.values_list("seq", "at", "data__from"):
        end = DayEnd(date=date.fromisoformat(day), seq=seq, at=at, closes=DayEnd.Closes.NONE)
        if snapshot := RateSnapshot.objects.filter(taken_at__lte=at).order_by("taken_at").last():
            end.rates, end.rates_version = snapshot.rates, snapshot.version
        found.append(end)
    if found:
        # The first release noted none, and its day then opened at the first rates.
        found[-1].rates = BusinessDate.objects.get().opening_rates
    return found


def _replayed_pools() -> list[PoolVersion] | None:
    """None unless the log leads to just the pools that are stored."""
    stored = lookup.with_details(Pool.objects.all())
    log = Event.objects.filter(kind=change_log.CHANGED, part_of=None).order_by("seq")
    deleted = Counter(name for names in log.values_list("data__deleted", flat=True) for name in names or ())
    replay = _Replay({pool.name: pool.pk for pool in stored}, deleted)
    try:
        for seq, data in log.values_list("seq", "data").iterator(100):
            replay.apply(seq, data)
    except (KeyError, Refused):
        return None
    reached = {name: (one.path, versions.definition(one)) for name, one in replay.latest.items()}
    return (
        replay.versions
        if reached == {one.name: (one.path, lookup.definition(one)) for one in stored}
        else None
    )


class _Replay:
    def __init__(self, stored: dict[str, int], deletions: Counter[str]) -> None:
        self._stored, self._deletions = stored, deletions
        # For pools that have been deleted since, whose ids the log does not give.
        self._spare_ids = count(-1, -1)
        self._ids: dict[str, int] = {}
        self._settings: dict[str, dict[str, Any]] = {}
        self._must_resync: set[int] = set()
        self.latest: dict[str, PoolVersion] = {}
        self.versions: list[PoolVersion] = []

    def apply(self, seq: int, data: dict[str, Any]) -> None:
        touched = set(changes := data.get("changes", {}))
        for name, settings in changes.items():
            if name not in self._ids:
                self._ids[name] = next(self._spare_ids) if self._deletions[name] else self._stored[name]
            new = {key: value for key, (_, value) in settings.items()}
            self._settings[name] = self._settings.get(name, {}) | new
        for name in data.get("deleted", ()):
            self._deletions[name] -= 1
            self.latest.pop(name).until = seq
            del self._ids[name], self._settings[name]
        if "resync_required" in data:
            flagged = set(data["pools"])
            self._must_resync = (
                (self._must_resync | flagged) if data["resync_required"] else (self._must_resync - flagged)
            )
            touched |= {name for name, number in self._ids.items() if number in flagged}
        if data.get("reshaped"):
            touched |= {name for name, one in self.latest.items() if one.path != self._path(name)}
        for name in touched:
            self._begin(name, seq)

    def _begin(self, name: str, seq: int) -> None:
        if name in self.latest:
            self.latest[name].until = seq
        self.latest[name] = PoolVersion(
            pool_id=self._ids[name],
            name=name,
            path=self._path(name),
            settings=to_json_data(pool_entries.from_settings(self._settings[name])),
            resync_required=self._ids[name] in self._must_resync,
            since=seq,
        )
        self.versions.append(self.latest[name])

    def _path(self, name: str) -> list[int]:
        parent = self._settings[name].get("parent")
        return [*(self._path(parent) if parent else ()), self._ids[name]]
