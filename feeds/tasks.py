from celery import shared_task
from django.utils import timezone

from feeds import heartbeat, poller
from feeds.quotes import to_ms

_STARTED_MS = to_ms(timezone.now())


@shared_task
def beat() -> None:
    heartbeat.beat(timezone.now(), _STARTED_MS)


@shared_task
def start_due_polls() -> None:
    for feed_id in poller.due(timezone.now()).order_by("next_poll_at").values_list("pk", flat=True):
        # A feed is due until its poll starts. The queue holds that poll once, however often it is sent.
        poll.apply_async([feed_id], queue=poller.QUEUE)


@shared_task
def poll(feed_id: int) -> None:
    poller.poll_if_due(feed_id)
