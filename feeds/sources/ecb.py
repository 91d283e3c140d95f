"""The European Central Bank's daily reference rates."""

import re
from datetime import datetime, time, timedelta
from typing import Annotated
from zoneinfo import ZoneInfo

from msgspec import Meta

from common.shapes import Strict
from feeds.sources import Fixing, Reading, Source
from feeds.sources.http import Url
from rates.files import read_ecb_xml

_SET_AT = time(14, 10, tzinfo=ZoneInfo("Europe/Berlin"))
_CODE = re.compile(rb"""currency=["']([A-Z]{3})["']""")


class Ecb(Source):
    class Options(Strict):
        url: Url = "https://www.ecb.europa.eu/stats/eurofxref/eurofxref-daily.xml"
        # Over Easter, five days pass between two publications.
        max_age_days: Annotated[int, Meta(ge=1, le=36_500)] = 6

    def poll(self) -> Reading:
        body = self.http.get(self.options.url)
        file = read_ecb_xml(body, {"EUR", *(code.decode() for code in _CODE.findall(body))})
        assert file.published
        published_at = datetime.combine(file.published, _SET_AT)
        expires_at = published_at + timedelta(days=self.options.max_age_days)
        return Reading(fixing=Fixing(dict(file.rates), published_at, expires_at))  # type: ignore[arg-type]
