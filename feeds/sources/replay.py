"""A table of tickers, played at the pace at which it was recorded."""

from typing import Annotated

from django.conf import settings
from django.utils import timezone
from msgspec import Meta

from common.errors import Refused
from common.shapes import Strict
from common.tables import file_source
from feeds import ticker_table
from feeds.quotes import to_ms
from feeds.sources import Quote, Reading, Source, SourceError


class Replay(Source):
    class Options(Strict):
        # A bare name, so that a feed cannot be made to read the server's other files.
        file: Annotated[str, Meta(max_length=200, pattern=r"^\w[\w .-]*$(?!\n)")]
        exchange: str = ""  # whose rows to play, if the file does not call it as we do
        loop: bool = False

    def prepare(self) -> None:
        self._path = settings.REFLECTOR_HOME / "replay" / self.options.file
        if not self._path.is_file():
            raise Refused(f"there is no file {self._path}", "options")
        self._quotes: list[Quote] = []
        self._first_ms = self._last_ms = self._shift_ms = self._polled_ms = 0

    def poll(self) -> Reading:
        now_ms = to_ms(timezone.now())
        if not self._quotes:
            self._load(now_ms)
        elif self.options.loop and self._last_ms + self._shift_ms <= self._polled_ms:
            self._shift_ms = now_ms - self._first_ms
        self._polled_ms = now_ms
        latest = {}
        for quote in self._quotes:
            time_ms = (self._first_ms if quote.time_ms is None else quote.time_ms) + self._shift_ms
            if time_ms > now_ms:
                break
            latest[quote.symbol] = quote._replace(time_ms=time_ms)
        return Reading(list(latest.values()))

    def _load(self, now_ms: int) -> None:
        name = (self.options.exchange or self.exchange).casefold()
        tickers, _ = ticker_table.read(file_source(self._path, ticker_table.MAX_BYTES))
        quotes = sorted((row.quote for row in tickers if row.exchange == name), key=lambda q: q.time_ms or 0)
        if not quotes:
            raise SourceError(f"{self.options.file} has no row of the exchange {name}")
        # Halted markets carry times of long ago, and must not be where the play starts.
        times = [quote.time_ms for quote in quotes if quote.time_ms and quote.bid and quote.ask] or [0]
        self._quotes, self._first_ms, self._last_ms = quotes, times[0], times[-1]
        self._shift_ms = now_ms - self._first_ms
