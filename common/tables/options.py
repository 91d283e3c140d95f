"""What the user can say about a file where the file itself cannot."""

import argparse
import shlex
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from common.errors import Refused

DECIMAL_MARKS = ("point", "comma")
DATE_ORDERS = ("dmy", "mdy", "ymd")


@dataclass(frozen=True)
class ReadOptions:
    decimal: str = ""
    date_order: str = ""
    encoding: str = ""
    sheet: str = ""
    columns: Mapping[str, str] = field(default_factory=dict)  # our name -> the file's heading


def column_pair(text: str) -> tuple[str, str]:
    name, _, heading = (part.strip() for part in text.partition("="))
    if not name or not heading:
        raise Refused(f"{text!r:.70} is not NAME=HEADING")
    return name, heading


def column_option(name: str, heading: str) -> str:
    """As advice that can be pasted into a shell."""
    return f"--column {shlex.quote(f'{name}={heading:.70}')}"


def ignore_option(heading: str) -> str:
    return f"--ignore-column {shlex.quote(heading[:70])}"


def text_encoding(name: str) -> str:
    try:
        "a".encode(name)
    except (LookupError, ValueError):
        raise Refused(f"{name!r:.70} is not an encoding such as cp1252") from None
    return name


def add_read_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("where the file does not settle it")
    group.add_argument("--decimal", choices=DECIMAL_MARKS, help="the decimal mark")
    group.add_argument("--date-order", choices=DATE_ORDERS, help="how to read 03/04/2017")
    group.add_argument("--encoding", type=usage(text_encoding), help="such as cp1250")
    group.add_argument("--sheet", help="the workbook's sheet")
    group.add_argument(
        "--column",
        action="append",
        type=usage(column_pair),
        metavar="NAME=HEADING",
        help="read NAME from the column with this heading; may be repeated",
    )


def add_ignore_option(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--ignore-column",
        action="append",
        default=[],
        dest="ignored",
        metavar="HEADING",
        help="read the file as if it lacked this column; may be repeated",
    )


def read_options(arguments: Mapping[str, Any]) -> ReadOptions:
    """The options that `add_read_options` declared, from the parsed arguments."""
    texts = {name: arguments[name] or "" for name in ("decimal", "date_order", "encoding", "sheet")}
    return ReadOptions(**texts, columns=dict(arguments["column"] or ()))


def usage(parse: Any) -> Any:
    """An argument's type, from a function that refuses bad text."""

    def parse_argument(text: str) -> Any:
        try:
            return parse(text)
        except Refused as refused:
            raise argparse.ArgumentTypeError(refused.message) from None

    return parse_argument
