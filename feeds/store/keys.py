"""The Redis keys of feeds. One hash tag keeps them on one node of a cluster."""

_PREFIX = "rf:{feeds}"

# Set: the exchanges that have a book.
EXCHANGES = f"{_PREFIX}:exchanges"
HEARTBEAT_LOCK = f"{_PREFIX}:heartbeat"


def slots(exchange: str) -> str:
    """Hash: market -> its number in the book."""
    return f"{_PREFIX}:slots:{exchange}"


def names(exchange: str) -> str:
    """String: a random line that tells this book from any before it, then a line per market."""
    return f"{_PREFIX}:names:{exchange}"


def quotes(exchange: str) -> str:
    """String: a packed QUOTE per market."""
    return f"{_PREFIX}:quotes:{exchange}"


def note(exchange: str, kind: str) -> str:
    """String: what the heartbeat keeps beside a book."""
    return f"{_PREFIX}:{kind}:{exchange}"


def volumes(exchange: str, market: str) -> str:
    """String: a ring of traded volume by period."""
    return f"{_PREFIX}:volumes:{exchange}:{market}"


def trade_ids(exchange: str, market: str) -> str:
    """Sorted set: the newest trades' ids, by time."""
    return f"{_PREFIX}:trade-ids:{exchange}:{market}"


def traded(exchange: str) -> str:
    """Sorted set: the markets that have trades, by the period of their latest."""
    return f"{_PREFIX}:traded:{exchange}"
