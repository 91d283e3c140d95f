from argparse import ArgumentParser
from typing import Any

import msgspec

from common import commands, events, strict_json
from common.errors import NotFound, Refused
from common.shapes import to_json_data
from feeds import configuration, health, poller, sources
from feeds.models import Exchange, Feed
from feeds.vwap.result import counted


class Command(commands.Command):
    help = "Add, list, try or remove price feeds."

    def add_arguments(self, parser: ArgumentParser) -> None:
        actions = parser.add_subparsers(dest="action", required=True)
        add = actions.add_parser("add", help="add a feed, and its exchange if that is new")
        add.add_argument("name", metavar="NAME")
        add.add_argument("--source", required=True, help="ecb, ccxt, json, push, replay or one of your own")
        add.add_argument("--exchange", help="default: NAME")
        add.add_argument("--options", default="{}", metavar="JSON", help="the source's options")
        add.add_argument("--interval", type=int, default=10, metavar="SECONDS", help="default: 10")
        actions.add_parser("list", help="show each feed's health").add_argument("--json", action="store_true")
        actions.add_parser("poll", help="poll a feed now").add_argument("name", metavar="NAME")
        actions.add_parser("remove", help="remove a feed").add_argument("name", metavar="NAME")

    def handle(self, *args: Any, action: str, **options: Any) -> None:
        if action == "add":
            self.add(options)
        elif action == "list":
            self.show(health.feeds(), as_json=options["json"])
        elif action == "poll":
            self.poll(_named(options["name"]))
        else:
            configuration.remove(_named(options["name"]), actor=self.actor)

    def add(self, options: dict[str, Any]) -> None:
        name = options["exchange"] or options["name"]
        feed = Feed(name=options["name"], source=options["source"], interval_seconds=options["interval"])
        feed.options = to_json_data(strict_json.loads(options["options"].encode(errors="replace")))
        feed.exchange = Exchange.objects.filter(name=name).first() or Exchange(name=name)
        configuration.check_feed(feed)
        with events.changing():
            if not feed.exchange.pk:
                feed.exchange = configuration.save(feed.exchange, actor=self.actor)
            configuration.save(feed, actor=self.actor)
        self.stdout.write(f"Added the feed {feed} for the exchange {name}")

    def poll(self, feed: Feed) -> None:
        if feed.source == sources.PUSH or not Feed.objects.running().filter(pk=feed.pk).exists():
            raise Refused(f"{feed} is not polled: it is switched off, or takes pushes")
        if error := poller.poll(feed):
            raise Refused(f"{feed}: {error}")
        self.show([health.of_feed(_named(feed.name))])

    def show(self, feeds: list[health.FeedHealth], *, as_json: bool = False) -> None:
        if as_json:
            self.stdout.write(msgspec.json.encode(feeds).decode())
            return
        if not feeds:
            self.note("There is no feed.")
        for feed in feeds:
            markets = f", {feed.used:,} of {feed.markets:,} markets used" * bool(feed.markets)
            self.stdout.write(f"{feed.name} ({feed.source}): {feed.status}{markets}")
            if feed.cause:
                self.stdout.write(f"  cause        {feed.cause}")
            if feed.last_success_at:
                self.stdout.write(f"  last success {feed.last_success_at:%Y-%m-%d %H:%M:%S} UTC")
            if feed.last_error_at:
                self.stdout.write(
                    f"  last error   {feed.last_error_at:%Y-%m-%d %H:%M:%S} UTC: {feed.last_error}"
                )
            if feed.dropped:
                self.stdout.write(f"  dropped      {counted(feed.dropped)}")


def _named(name: str) -> Feed:
    if feed := Feed.objects.filter(name=name).first():
        return feed
    raise NotFound(f"there is no feed {name!r:.70}")
