"""`reflector vwap`. It imports neither Django nor Redis."""

import argparse
import os
import signal
import sys
from pathlib import Path

import msgspec

from common.errors import Refused
from common.tables import add_read_options, file_source, read_options
from feeds import ticker_table
from feeds.vwap.parameters import Thresholds
from feeds.vwap.result import PairRate, Vwap, counted, text


def main(argv: list[str]) -> int:
    parser = argparse.ArgumentParser(
        prog="reflector vwap",
        description="Price every asset in USD from a table of tickers, by VWAP-24H.",
        epilog="columns: exchange, symbol, bid, ask, baseVolume; optional: bidVolume, askVolume, timestamp",
    )
    parser.add_argument("file", type=Path, metavar="FILE")
    parser.add_argument("--json", action="store_true", help='print {"rates": {...}, "confidence": {...}}')
    parser.add_argument("--explain", type=str.upper, metavar="ASSET", help="show how one asset got its rate")
    _add_confidence_options(parser)
    add_read_options(parser)
    arguments = parser.parse_args(argv)
    try:
        thresholds = Thresholds(*(getattr(arguments, name) for name in Thresholds._fields)).check()
        source = file_source(arguments.file, ticker_table.MAX_BYTES)
        tickers, notes = ticker_table.read(source, read_options(vars(arguments)))
        vwap = ticker_table.price(tickers, thresholds, arguments.trust)
        print(*notes, _summary(vwap, len(tickers)), sep="\n", file=sys.stderr)
        if len(vwap.rates()) == 1:
            raise Refused("no asset can be priced: no usable market has USD on one side")
        explain, as_json = arguments.explain, arguments.json
        print(_explanation(vwap, explain, as_json) if explain else _rates(vwap, as_json), flush=True)
    except Refused as refused:
        print(f"reflector: {refused}", file=sys.stderr)
        return 1
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except KeyboardInterrupt:
        return 128 + signal.SIGINT
    return 0


def _add_confidence_options(parser: argparse.ArgumentParser) -> None:
    meanings = "a witness agrees within this", "it disputes beyond this", "a witness trades this much a day"
    for (name, default), meaning in zip(Thresholds._field_defaults.items(), meanings, strict=True):
        flag, text = f"--{name.replace('_', '-')}", f"{meaning}; default: {default}"
        parser.add_argument(flag, type=float, default=default, metavar="N", help=text)
    parser.add_argument(
        "--trust", type=str.casefold, action="append", default=[], metavar="EXCHANGE", help="confirms alone"
    )


def _summary(vwap: Vwap, rows: int) -> str:
    drops, markets = vwap.drops(slice(None)), len(vwap.quotes)
    used = markets - drops.total()
    drops["superseded"] = rows - markets
    summary = f"Priced {len(vwap.rates()) - 1:,} assets; {used:,} of {rows:,} tickers are usable."
    return f"{summary} Dropped: {counted(+drops)}." if +drops else summary


def _rates(vwap: Vwap, as_json: bool) -> str:
    rates = {asset: text(rate) for asset, rate in vwap.rates().items()}
    if as_json:
        levels = {asset: vwap.level(asset) for asset in rates}
        return msgspec.json.encode({"rates": rates, "confidence": levels}).decode()
    rows = [[asset, rate, vwap.level(asset), " > ".join(vwap.path(asset))] for asset, rate in rates.items()]
    return _aligned([["Asset", "USD per unit", "Confidence", "Path"], *rows])


def _explanation(vwap: Vwap, asset: str, as_json: bool) -> str:
    if not vwap.rate(asset):
        raise Refused(f"{asset:.40} has no price: {vwap.why_unpriced(asset)}")
    rate, path = text(vwap.rate(asset)), vwap.path(asset)
    legs = [vwap.leg(step) for step in path[:-1]]
    (level, reason), witnesses = vwap.confidence(asset), vwap.witnesses(asset)
    if as_json:
        verdict = {"confidence": {asset: level}, "confidence_reason": reason, "witnesses": witnesses}
        return msgspec.json.encode({"rates": {asset: rate}, "path": path, "legs": legs, **verdict}).decode()
    heard = _aligned([["", each.exchange, each.symbol, each.rate, each.verdict] for each in witnesses])
    headline = f"{asset} = {rate} USD, by {' > '.join(path)}"
    return "\n\n".join([headline, *map(_leg, legs), f"{level.capitalize()}: {reason}\n{heard}".rstrip()])


def _leg(leg: PairRate) -> str:
    used = [
        ["", market.exchange, market.price, f"{market.weight_percent}% of the volume"] for market in leg.used
    ]
    dropped = [
        ["", market.exchange, market.price or "-", f"dropped: {market.reason}"] for market in leg.dropped
    ]
    return f"{leg.base}/{leg.quote} {leg.rate}\n{_aligned(used + dropped)}"


def _aligned(rows: list[list[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)
