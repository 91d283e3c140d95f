"""The standard's order state change matrices, through the rules and through a running gateway."""

import re
from datetime import date
from decimal import Decimal
from pathlib import Path

import pytest

from fix.definitions import VenueDefinition
from fix.playback.ledger import Ledger
from fix.playback.player import Player
from positions import calendar
from positions.rules.orders import reservation
from tests.fix.stage import ORDER, message

STATES = {
    "new": "0",
    "partial": "1",
    "filled": "2",
    "done": "3",
    "cancelled": "4",
    "replaced": "5",
    "cancelling": "6",
    "stopped": "7",
    "rejected": "8",
    "suspended": "9",
    "pending": "A",
    "restated": "D",
    "replacing": "E",
}
IN_FIX_44 = {"trade": "F", "correct": "G", "bust": "H", "status": "I"}
IN_FIX_42 = {"trade": "0", "bust": "1", "correct": "2", "status": "3"}


def scenarios():
    text = Path(__file__).with_name("matrices.txt").read_text()
    for name, body in re.findall(r"(?m)^\[(.*)\]\n((?:.+\n)+)", text):
        played = []
        for line in body.splitlines():
            if line.startswith("< new new X") and len(played) == 1:
                yield f"{name}, rejected", [*played, "< rejected rejected X 10 0 0 = 0"]
            if line[0] == "?":
                yield f"{name}, branch {len(played)}", [*played, f"<{line[1:]}"]
            else:
                played.append(line)
        yield name, played


SCENARIOS = dict(scenarios())


def steps(lines, version, today, prefix=""):
    """Who sends, the type, the fields, whether it is blocked, and then what is reserved and bought."""
    bought, asked = 0, {}
    for number, line in enumerate(lines):
        (way, kind, *words), reserved = line.split(" = ")[0].split(), thousands(line.split(" = ")[1])
        tags = " ".join(word for word in words if "=" in word)
        words = [word for word in words if "=" not in word]
        status = words.pop(0) if way == "<" and kind != "refused" else ""
        ids = [prefix + name for name in words.pop(0).split(",") if name != "-"]
        text = " ".join(f"{tag}={name}" for tag, name in zip(("11", "41"), ids, strict=False))
        if way == ">":
            asked[ids[0]] = kind
            size = f"{ORDER} 38={thousands(words[0])}" if words else ""
            yield way, kind, f"{text} {size} {tags}", "blocked" in words, reserved, bought
        elif kind == "refused":
            yield (
                way,
                "9",
                f"{text} 37={prefix}V 434={1 + (asked[ids[0]] == 'G')} {tags}",
                False,
                reserved,
                bought,
            )
        else:
            ordered, filled, left = map(thousands, words[:3])
            bought = bought if "37=NONE" in tags else filled
            text += f" 37={prefix}V 17={prefix}{number} 55=EUR/USD 54=1 75={today:%Y%m%d} 39={STATES[status]}"
            text += f" 38={ordered} 14={filled} 151={left} {exec_type(kind, status, version)}"
            if words[3:]:
                own, _, referred = words[4].rstrip(")").partition("(")
                text += f" 32={thousands(words[3])} 31=1 17={prefix}{own} 19={referred and prefix + referred}"
            yield way, "8", f"{text} {tags}", False, reserved, bought


def exec_type(kind, status, version):
    if kind not in IN_FIX_44:
        return f"150={STATES[kind]}" + " 20=0" * (version == "FIX.4.2")
    if version == "FIX.4.4":
        return f"150={IN_FIX_44[kind]}"
    return f"20={IN_FIX_42[kind]} 150={STATES[status] if kind == 'status' else 1 + (status == 'filled')}"


def thousands(text):
    return int(Decimal(text) * 1000)


@pytest.mark.parametrize("version", ["FIX.4.2", "FIX.4.4"])
@pytest.mark.parametrize("name", SCENARIOS)
def test_the_rules_follow_a_matrix(name, version):
    decimals, today = {"EUR": 2, "USD": 2}, date(2030, 1, 7)
    ledger = Ledger(decimals, today)
    player, numbers = Player(VenueDefinition("SIM"), "T", decimals, ledger), {">": 1, "<": 1}
    player.connect(message("A"))
    player.from_venue(message("A"))
    for way, kind, text, is_blocked, *expected in steps(SCENARIOS[name], version, today):
        numbers[way] += 1
        sent = message(kind, text, numbers[way], version)
        if way == ">":
            assert bool(player.from_trader(sent)[0]) == is_blocked, text
        else:
            assert player.from_venue(sent).unbooked == [], text
        reserved = sum(reservation.unfilled(order)[0] for order in ledger.reserving())
        assert [reserved, ledger.position["EUR"]] == expected, text


@pytest.mark.slow
def test_the_gateway_follows_every_matrix(stage):
    pair = stage.define(pool={"downside": "100000000"}).start().log_on()
    for number, (name, lines) in enumerate(SCENARIOS.items()):
        before = stage.held()
        for way, kind, text, is_blocked, *expected in steps(lines, "FIX.4.4", calendar.today(), f"{number}-"):
            (pair.says if way == "<" else pair.blocked if is_blocked else pair.passes)(kind, text)
            assert [now - was for now, was in zip(stage.held(), before, strict=True)] == expected, (
                name,
                text,
            )
    assert stage.alerts("FILL_UNBOOKED") + stage.alerts("OVERFILL") == []
