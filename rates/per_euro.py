"""The ECB quotes units per euro; the table holds USD per unit."""

from collections.abc import Mapping
from decimal import Context, Decimal

# Far finer than the ECB's five or six digits, and still short enough to read.
_DIVISION = Context(prec=12)


def usd_rates(per_euro: Mapping[str, Decimal]) -> dict[str, Decimal]:
    euro = per_euro["USD"]
    return {"EUR": euro} | {code: _DIVISION.divide(euro, units) for code, units in per_euro.items()}
