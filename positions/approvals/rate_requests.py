"""Forced rates that wait for a second person."""

from common.amounts import plain
from positions.approvals import requests
from positions.models import Approval, Pool
from rates.table import ForcedRates


def ask(forced: ForcedRates, actor: str, reason: str) -> int | None:
    """Rates hold for every tree, so one with four eyes is enough."""
    if not Pool.objects.filter(four_eyes=True).exists():
        return None
    old = {code: plain(rate) for code, rate in forced.old.items()}
    moves = {code: (old.get(code), plain(rate)) for code, rate in forced.new.items()}
    lines = [f"force {code} from {was or 'none'} to {now} USD" for code, (was, now) in moves.items()]
    lines += [f"give {code} {places} decimals" for code, places in forced.decimals.items()]
    lines += [f"quote {code} per {units:,}" for code, units in forced.quoted_per.items()]
    terms = {"rates": moves, "decimals": dict(forced.decimals), "quoted_per": dict(forced.quoted_per)}
    return requests.ask(Approval.Kind.RATES, terms, lines, actor=actor, reason=reason).pk
