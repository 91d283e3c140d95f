from msgspec import Struct


class Reason(Struct, omit_defaults=True, frozen=True):
    """Why an order is rejected. `subject` is the currency, basket or settlement date concerned.

    `peak_date` is the first date with that `value`, if the limit would be broken only on a coming date.
    """

    code: str
    pool: str | None = None
    limit: str | None = None
    value: str | None = None
    subject: str | None = None
    detail: str | None = None
    peak_date: str | None = None
