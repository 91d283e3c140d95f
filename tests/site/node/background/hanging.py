"""A worker that imports this hangs in every task but the one that says that it was seen."""

import threading

from celery import current_app, signals

from common.redis import client


@signals.worker_ready.connect
def hang_tasks(**_):
    for name, task in current_app.tasks.items():
        if not name.endswith("note_worker_seen"):
            task.run = lambda name=name: (client().rpush("hung", name), threading.Event().wait())
    client().set("hanging", 1)
