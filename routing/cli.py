"""`reflector best-rate`. It imports neither Django nor Redis."""

import argparse
import os
import signal
import sys

from routing.lines import read_lines
from routing.protocol import REQUEST, converse

_CHUNK_BYTES = 65_536
_LINES = f"""\
input lines:
  TIME EXCHANGE FROM TO FORWARD BACKWARD    2017-11-01T09:42:23Z KRAKEN BTC USD 1000 0.0009
  {REQUEST} EXCHANGE CURRENCY EXCHANGE CURRENCY
"""


def main(argv: list[str]) -> int:
    parser = argparse.ArgumentParser(
        prog="reflector best-rate",
        description="Read prices and requests from stdin, and answer each request on stdout.",
        epilog=_LINES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument(
        "--verbose", action="store_true", help="say on stderr why each skipped line is skipped"
    )
    verbose = parser.parse_args(argv).verbose

    def skipped(number: int, cause: str) -> None:
        if verbose:
            print(f"line {number}: {cause}", file=sys.stderr)

    try:
        # os.read returns what has arrived; a buffered read would wait for a full chunk.
        for answer in converse(read_lines(iter(lambda: os.read(0, _CHUNK_BYTES), b"")), skipped):
            _write(answer.encode("utf-8", "surrogateescape"))
    except BrokenPipeError:
        return 0
    except KeyboardInterrupt:
        return 128 + signal.SIGINT
    except OSError as error:
        print(f"best-rate: {error.strerror}", file=sys.stderr)
        return 1
    return 0


def _write(data: bytes) -> None:
    # Unbuffered, so that nothing is left to fail at exit once the reader has gone.
    while data:
        data = data[os.write(1, data) :]
