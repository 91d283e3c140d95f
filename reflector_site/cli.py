"""The `reflector` command: Django's management commands, with the servers that they need."""

import io
import os
import signal
import sys
from contextlib import ExitStack
from importlib import import_module

from reflector_site import __version__

USAGE = """usage: reflector COMMAND [--help]
       reflector --version

  up            run web, worker and beat
  stop          lock a pool, or every tree, at once
  settings      apply or export pools, limits and currencies
  limits        load or export limits as a table
  keys          create, list or revoke API keys
  logins        list logins, or reset a second factor
  rates         show or load reference rates
  fills         import fills from a file, compare one with the book, or undo an import
  positions     show net open positions, now or at a past time, or load opening balances
  report        write a statement or an audit
  rollover      move the business date on
  reconcile     compare the runtime with the database
  backup        write one archive, while trading goes on
  restore       put such an archive back
  ready         say what is wrong with a running installation
  fix           show FIX sessions, check a recorded log, or send one order
  feeds         add, list, poll or remove price feeds
  best-rate     answer best-rate requests from stdin
  prices        clear the best-rate graph
  vwap          price assets from a table of tickers

Django's own commands work too, such as changepassword, migrate and check."""

# These start without Django.
_STANDALONE = {"best-rate": "routing.cli", "vwap": "feeds.cli"}
_WITHOUT_SERVERS = {"check", "collectstatic", "diffsettings", "findstatic", "ready", "spectacular", "up"}
_CHANGING_SETTINGS = {"limits", "rates", "settings"}
_WITH_REDIS_ALONE = {"stop"}
_WITHOUT_START_UP = {
    "backup",
    "dbshell",
    "makemigrations",
    "migrate",
    "restore",
    "showmigrations",
    "sqlmigrate",
}


def main(argv: list[str] | None = None) -> int:
    name, *arguments = (_in_utf_8(sys.argv[1:]) if argv is None else argv) or [""]
    if name in _STANDALONE:
        return int(import_module(_STANDALONE[name]).main(arguments))
    if name in {"help", "--help", "-h"}:
        print(USAGE)
        return 0
    if name == "--version":
        print(f"reflector {__version__}")
        return 0
    # As an exception, so that servers started for this command are stopped.
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(128 + signal.SIGTERM))
    try:
        return _run(name, arguments)
    except KeyboardInterrupt:
        return 128 + signal.SIGINT
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0


def _in_utf_8(arguments: list[str]) -> list[str]:
    """Output is often a file, which must not depend on the locale. An ASCII one says nothing of arguments."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(encoding="utf-8", errors=stream.errors)
    if sys.getfilesystemencoding() != "ascii":
        return arguments
    # A file is opened by the bytes of its name.
    return [one if os.path.exists(one) else os.fsencode(one).decode(errors="replace") for one in arguments]


def _run(name: str, arguments: list[str]) -> int:
    import django
    from django.core.management import get_commands, load_command_class

    from common.commands import EXPECTED_ERRORS, explain
    from common.postgres import diagnosis

    os.environ.setdefault("DJANGO_SETTINGS_MODULE", "reflector_site.settings")
    try:
        django.setup()
        if name not in get_commands():
            print(f"reflector: there is no command {name!r}\n\n{USAGE}" if name else USAGE, file=sys.stderr)
            return 2
        command = load_command_class(get_commands()[name], name)
        # Bad usage and --help end here, before any server is started.
        command._called_from_command_line = True  # type: ignore[attr-defined]
        parsed = command.create_parser("reflector", name).parse_args(arguments)
        needs_servers = name not in _WITHOUT_SERVERS and not (
            name == "fix" and getattr(parsed, "settings_file", None)
        )
        with ExitStack() as stack:
            sharing = import_module("reflector_site.node.embedded.lifetime")
            if name in _WITH_REDIS_ALONE:
                stack.enter_context(sharing.embedded_redis())
            elif needs_servers:
                stack.enter_context(sharing.embedded_servers())
            stack.enter_context(diagnosis.naming_missing_rights())
            if name not in _WITHOUT_SERVERS | _WITH_REDIS_ALONE | {"makemigrations"}:
                diagnosis.check()
            if name == "check":
                import_module("reflector_site.urls")  # With the admin's pages.
            if name == "dbshell":
                import_module("reflector_site.node.embedded.postgres").add_programs_to_path()
            if name == "migrate":
                stack.enter_context(import_module("common.postgres.timeouts").long_timeouts())
            if needs_servers and name not in _WITHOUT_START_UP | _WITH_REDIS_ALONE:
                import_module("reflector_site.node.start_up").prepare()
            command.run_from_argv(["reflector", name, *arguments])
            if name in _CHANGING_SETTINGS:
                import_module("reflector_site.settings_files.snapshots").write_if_behind()
    except EXPECTED_ERRORS as error:
        print(f"reflector: {explain(error)}", file=sys.stderr)
        return 1
    return 0
