from datetime import timedelta

import pytest

from positions import calendar, rollover
from positions.rules.dates.spot_date import spot_date
from tests.support import apply_settings


class Dates:
    def __init__(self):
        self.today = calendar.today()
        self.spot = spot_date("EUR", "USD", self.today)

    def after_spot(self, days):
        return self.spot + timedelta(days)

    def roll_to(self, day):
        list(rollover.roll(day, force=True, actor="test"))


@pytest.fixture
def dates(db):
    apply_settings(rates={"EUR": "1.1", "KRW": "0.0008"})
    return Dates()
