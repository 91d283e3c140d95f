from datetime import timedelta

import pytest
from django.db import IntegrityError, transaction
from django.utils import timezone

from common import events
from common.models import Event
from positions import tasks as position_tasks
from positions.recovery import reconciliation
from rates import table
from rates.models import RateSnapshot
from reflector_site import tasks
from reflector_site.settings_files import settings_file
from tests.support import Api, apply_settings, user


def days_ago(monkeypatch, days):
    moment = timezone.now().replace(hour=12) - timedelta(days)

    def backdated(event, append=events.append):
        event.at = moment
        return append(event)

    monkeypatch.setattr(events, "append", backdated)
    return moment


def test_an_old_day_of_the_feeds_updates_is_folded_into_one_event(api, monkeypatch):
    apply_settings(user(downside=100), rates={"EUR": "1"})
    feed, exported = Api("feed"), settings_file.render(settings_file.export())
    with monkeypatch.context() as patch:
        day = days_ago(patch, 92)
        for rate in ("1.1", "0.9", "1.3", "1.3"):
            table.update({"EUR": rate}, actor="price worker")
        with transaction.atomic():
            events.record("prices.pushed", "Pushed", actor="price worker")
        feed.post("rates/", {"rates": {"EUR": "1.2"}})
        api.post("rates/", {"rates": {"GBP": "1.5"}})
        table.update({"GBP": "5"}, actor=f"key:{feed.name}", force=True, reason="revalued")
        table.update({"GBP": "500"}, actor="price worker")
    with monkeypatch.context() as patch:
        days_ago(patch, 89)
        table.update({"JPY": "0.007"}, actor="price worker")
    versions = RateSnapshot.objects.count()
    for _ in range(2):
        tasks.prune()

    (folded,) = Event.objects.filter(kind=table.FOLDED)
    assert (folded.data["day"], folded.data["events"]) == (f"{day:%Y-%m-%d}", 6)
    assert folded.data["rates"] == {"EUR": {"first": "1.1", "low": "0.9", "high": "1.3", "last": "1.2"}}
    old = Event.objects.filter(at__lt=timezone.now() - timedelta(80)).order_by("seq")
    assert [event.summary.split()[0] for event in old] == ["Set", "Forced", "Ignored", "Set"]
    assert RateSnapshot.objects.count() == versions

    # The older export still does not put its rate back.
    settings_file.apply(settings_file.parse(exported), actor="test")
    position_tasks.keep_in_step()
    assert (api.get("rates/").json()["rates"]["EUR"], reconciliation.differences()) == ("1.2", [])
    assert (api.codes("buy", 1), api.listed("alerts", code="DATABASE_BEHIND")) == ([], [])


@pytest.mark.parametrize(
    ("days", "kind", "actor", "summary"),
    [
        (0, "rates.applied", "price worker", "Set"),
        (99, "rates.applied", "login:ann", "Set"),
        (99, "rates.applied", "key:feed", "Forced"),
        (99, "pools.changed", "key:feed", "Set"),
    ],
)
def test_the_log_gives_up_no_other_event(db, monkeypatch, days, kind, actor, summary):
    days_ago(monkeypatch, days)
    with transaction.atomic():
        event = events.record(kind, summary, actor=actor)
    with pytest.raises(IntegrityError, match="append-only"):
        event.delete()
