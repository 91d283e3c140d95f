"""Asking each source for its prices when it is due, and less often while it fails."""

import logging
from concurrent.futures import wait
from datetime import datetime, timedelta

from django.db.models import Q, QuerySet
from django.utils import timezone

from common.commands import EXPECTED_ERRORS, explain
from common.concurrency.threads import Threads
from feeds import intake, secret_options, sources
from feeds.models import Feed
from feeds.sources import Reading, Source, SourceError
from feeds.sources.http import timed_out

log = logging.getLogger(__name__)

QUEUE = "feeds"
MAX_BACK_OFF_SECONDS = 300
MAX_RETRY_AFTER_SECONDS = 86_400
# To store a reading in. After it, a poll whose worker was killed is made again.
_GRACE_SECONDS = 15

# By feed: the settings that a source was built from, and the source.
_sources: dict[int, tuple[object, Source]] = {}
_polls = Threads("poll")


def due(now: datetime) -> QuerySet[Feed]:
    waited = Q(next_poll_at=None) | Q(next_poll_at__lte=now)
    return Feed.objects.running().filter(waited).exclude(source=sources.PUSH)


def poll_if_due(feed_id: int) -> None:
    """Of two tasks for one feed, one claims it and the other does nothing."""
    now = timezone.now()
    if not (feed := due(now).filter(pk=feed_id).first()):
        return
    claim = now + timedelta(seconds=feed.timeout_seconds + _GRACE_SECONDS)
    if Feed.objects.filter(pk=feed.pk, next_poll_at=feed.next_poll_at).update(next_poll_at=claim):
        error = poll(feed)
        if error:
            pause = pause_seconds(feed.interval_seconds, feed.failures + 1, error.wait_seconds)
            again = timezone.now() + timedelta(seconds=pause)
        else:
            # Due feeds are looked for once a second, so a full interval would be missed by a hair.
            again = now + timedelta(seconds=feed.interval_seconds - 0.5)
        Feed.objects.filter(pk=feed.pk, next_poll_at=claim).update(next_poll_at=again)


def poll(feed: Feed) -> SourceError | None:
    """Poll now. A failure is noted on the feed and returned; the prices held stay as they are."""
    try:
        intake.take(feed, _read(feed), timezone.now())
    except Exception as error:
        # A source is other people's code fed with other people's data, and may fail in any way.
        kind = "" if isinstance(error, (SourceError, *EXPECTED_ERRORS)) else f"{type(error).__name__}: "
        cause = secret_options.scrubbed(kind + explain(error), feed.options)
        intake.note_failure(feed, cause, timezone.now())
        if not feed.failures or cause != feed.last_error:
            log.warning("The feed %s failed: %s", feed, cause)
        return SourceError(cause, error.wait_seconds if isinstance(error, SourceError) else 0)
    return None


def pause_seconds(interval_seconds: float, failures: int, asked_seconds: float = 0) -> float:
    """Twice as long after each failure. A daily feed does not wait a day to try again."""
    back_off = min(interval_seconds * 2 ** min(failures, 16), MAX_BACK_OFF_SECONDS)
    return float(max(back_off, min(asked_seconds, MAX_RETRY_AFTER_SECONDS)))


def forget_all() -> None:
    _sources.clear()
    _polls.forget()


def _read(feed: Feed) -> Reading:
    """In a thread that can be left behind: neither a name lookup nor a source need ever return."""
    if _polls.under_way(feed.pk):
        raise SourceError("timed out: the last poll has still not ended")
    attempt = _polls.start(_source(feed).poll, feed.pk)
    if not wait([attempt], feed.timeout_seconds).done:
        raise timed_out(feed.timeout_seconds)
    return attempt.result()


def _source(feed: Feed) -> Source:
    wanted = feed.source, feed.exchange.name, feed.options, feed.timeout_seconds
    if feed.pk not in _sources or _sources[feed.pk][0] != wanted:
        _sources[feed.pk] = wanted, sources.build(*wanted)
    return _sources[feed.pk][1]
