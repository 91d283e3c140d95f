"""The other processes of benchmarks.fix: a bare venue, a bare relay, and a QuickFIX venue."""

import asyncio
import re
import sys
from functools import partial
from itertools import count

import redis.asyncio

from fix.protocol.messages import encode

_MESSAGE = re.compile(rb"8=FIX.*?\x0110=\d{3}\x01", re.DOTALL)
_FIELDS = re.compile(rb"\x0135=(\w+)\x0149=([^\x01]+)(?:.*?\x0111=([^\x01]+))?(?:\x0141=([^\x01]+))?")
_COUNT = "return redis.call('INCR', KEYS[1])"


async def whole_messages(reader: asyncio.StreamReader, rest: bytearray) -> list[bytes]:
    """Empty at the end. These peers send no data field, so a pattern will do."""
    while data := await reader.read(2**16):
        rest += data
        if found := _MESSAGE.findall(bytes(rest)):
            del rest[: sum(map(len, found))]
            return found
    return []


async def acknowledge(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
    """A venue that does as little as it can: it takes each order, and each cancel."""
    rest, numbers = bytearray(), count(1)
    while messages := await whole_messages(reader, rest):
        answers = []
        for message in messages:
            kind, sender, order_id, old_id = (part.decode() for part in _FIELDS.search(message).groups(b""))
            status = "0" if kind == "D" else "4"
            report = [("11", order_id), ("41", old_id), ("150", status), ("39", status), ("14", 0)]
            header = [("49", "V"), ("56", sender), ("34", next(numbers))]
            answers.append(encode("FIX.4.4", *(("A", header) if kind == "A" else ("8", header + report))))
        writer.write(b"".join(answers))
        await writer.drain()
    writer.close()


async def relay(port: int, url: str, trader: asyncio.StreamReader, to_trader: asyncio.StreamWriter) -> None:
    """It reads nothing but the type, and makes one Redis call for each order and each cancel."""
    venue, to_venue = await asyncio.open_connection("127.0.0.1", port)
    check, rest = redis.asyncio.from_url(url, protocol=2).register_script(_COUNT), bytearray()

    async def back() -> None:
        while data := await venue.read(2**16):
            to_trader.write(data)
            await to_trader.drain()

    answering = asyncio.create_task(back())
    while messages := await whole_messages(trader, rest):
        for message in messages:
            if b"\x0135=D\x01" in message or b"\x0135=F\x01" in message:
                await check(["benchmark:orders"])
            to_venue.write(message)
    to_venue.close()
    await answering


async def serve(handle, port: str) -> None:
    async with await asyncio.start_server(handle, "127.0.0.1", int(port), backlog=512) as server:
        await server.serve_forever()


def quickfix_venue(port: str, folder: str, sender: str) -> None:
    import quickfix

    from tests.fix import quickfix_end

    class Quiet(quickfix_end.Venue):
        def tell(self, what: object) -> None:
            pass

    settings, venue = quickfix_end.settings_for("venue", "FIX.4.4", port, folder, sender), Quiet()
    acceptor = quickfix.ThreadedSocketAcceptor(venue, quickfix.FileStoreFactory(settings), settings)
    acceptor.start()
    sys.stdin.read()


if __name__ == "__main__":
    match sys.argv[1:]:
        case ["venue", port]:
            asyncio.run(serve(acknowledge, port))
        case ["relay", port, venue_port, url]:
            asyncio.run(serve(partial(relay, int(venue_port), url), port))
        case ["quickfix", *arguments]:
            quickfix_venue(*arguments)
