"""Short sessions in real venues' layouts: through the gateway, as an imported log, and by `fix check`."""

import io
import json
import subprocess
import sys
from decimal import Decimal
from pathlib import Path

import pytest
from django.core.management import CommandError, call_command

from common.errors import Refused
from fix.definitions import presets
from fix.protocol import logs
from fix.protocol.messages import encode
from positions import calendar
from tests.support import apply_settings, run

FOLDER = Path(__file__).with_name("sessions")
CASES = json.loads((FOLDER / "cases.json").read_text())
CURRENCIES = {"BTC": {"rate": "64000"}, "XAU": {"rate": "2400"}, "USDC": {"rate": "1"}}
# Binance's fee is taken off only by an import that asks for that.
WITHOUT_FEES = {"binance-misc-fees": {"BTC": "0.5", "USDC": "-32000"}}


def lines_of(name):
    """Dated today, since the gateway takes no order for a day that has passed."""
    text = (FOLDER / f"{name}.fix").read_text()
    return text.replace("20261218", f"{calendar.today():%Y%m%d}").replace("20261222", "21990105").splitlines()


def install(stage, name, **venue):
    apply_settings(currencies=CURRENCIES)
    stage.define(comp_id="FUND7", pool={"downside": "10000000"}, **(venue or CASES[name].get("venue", {})))


def net(stage):
    held = stage.api.position()["currencies"]
    assert [code for code, one in held.items() if Decimal(one["buying"]) or Decimal(one["selling"])] == []
    return {code: Decimal(one["net"]) for code, one in held.items() if Decimal(one["net"])}


def amounts(given):
    return {code: Decimal(amount) for code, amount in given.items()}


def check(tmp_path, lines, *arguments):
    (tmp_path / "log").write_text("\n".join(lines))
    said = io.StringIO()
    try:
        call_command("fix", "check", tmp_path / "log", *(arguments or ("--venue", "SIM")), stdout=said)
    except CommandError as error:
        return error.returncode, said.getvalue()
    return 0, said.getvalue()


@pytest.mark.parametrize("name", CASES)
def test_a_session_gives_its_position_through_the_gateway(stage, name):
    install(stage, name)
    played = [(line[0], message) for line in lines_of(name) for message in logs.messages(line)]
    pair = stage.start().log_on(header="49=FUND7 56=VENUE", version=played[0][1].version)
    for way, message in played:
        if message.msg_type == "A":
            if way == ">":
                pair.close()
                pair = stage.log_on(pair, header="49=FUND7 56=VENUE", version=message.version)
            continue
        data = encode(message.version, message.msg_type, list(message.pairs())[3:-1])
        sender, receiver = (pair.trader, pair.venue) if way == ">" else (pair.venue, pair.trader)
        sender.socket.sendall(data)
        sender.number = message.number + 1
        assert receiver.take().raw == data
    assert net(stage) == amounts(WITHOUT_FEES.get(name, CASES[name]["right"]))
    assert len(stage.running.gateway.credentials.by_key["SIM", "FUND7"].orders) == 0
    assert [alert["code"] for alert in stage.api.listed("alerts")] == []


@pytest.mark.parametrize("name", CASES)
def test_a_session_gives_its_position_as_a_log_and_passes_the_check(stage, tmp_path, name):
    install(stage, name)
    right = amounts(WITHOUT_FEES.get(name, CASES[name]["right"]))
    position = ", ".join(f"{code} {amount.normalize():,f}" for code, amount in sorted(right.items()))
    code, said = check(tmp_path, lines_of(name))
    assert (code, said.splitlines()[1:]) == (0, [f"Position: {position or 'flat'}"])
    for _ in range(2):
        run("fills", "import", tmp_path / "log", *CASES[name].get("import", []))
        assert net(stage) == amounts(CASES[name]["right"])


def test_every_preset_has_a_session():
    assert {case["venue"]["preset"] for case in CASES.values() if "preset" in case.get("venue", {})} == set(
        presets()
    )


@pytest.mark.parametrize(
    ("name", "kind", "mend"),
    [
        ("ctrader-no-last-price", "Would be blocked: 2", '"symbols"'),
        ("deribit-fill-as-status", "Would stay reserved: 1", 'set "fills_from": "last_quantity"'),
        ("ibkr-pair-in-55-and-15", "Cannot be read: 1", 'set "currency_is": "price"'),
        ("cboe-term-currency", "Would stay reserved: 1", '"cancels_at_logout": true'),
    ],
)
def test_the_check_names_the_setting_that_mends_a_fault(stage, tmp_path, name, kind, mend):
    install(stage, name, mass_cancel=False)
    code, said = check(tmp_path, lines_of(name))
    assert (code, kind in said, mend in said) == (1, True, True), said


def test_the_check_lists_what_was_reserved_too_little_and_what_is_cut_off(stage, tmp_path):
    install(stage, "ibkr-pair-in-55-and-15")
    order, fill = lines_of("ibkr-pair-in-55-and-15")
    ack = fill.replace("150=2|39=2", "150=0|39=0|231=10").replace(
        "|32=40000|31=1.1|14=40000|151=0", "|14=0|151=40000"
    )
    code, said = check(tmp_path, [order, ack, fill[:150]])
    assert code == 1
    assert "Reserved too little: 1\n  line 2: order n1: the venue says 400000 EUR" in said
    assert "Cannot be read: 1\n  line 3: the message is cut off" in said


def test_a_log_whose_fills_are_not_seen_is_refused(stage, tmp_path):
    install(stage, "deribit-fill-as-status", mass_cancel=False)
    for lines, cause in [(slice(3), "2 of order 'd601' is filled"), (slice(2, 3), "the log has no fill")]:
        (tmp_path / "log").write_text("\n".join(lines_of("deribit-fill-as-status")[lines]))
        with pytest.raises(Refused, match=f"{cause}.*fills_from"):
            run("fills", "import", tmp_path / "log")


@pytest.mark.slow
@pytest.mark.parametrize(("venue", "code"), [("ibkr", 0), ("plain", 1)])
def test_the_check_needs_no_server_with_a_settings_file(tmp_path, venue, code):
    (tmp_path / "settings.json").write_text('{"format": 1, "venues": [{"name": "plain"}]}')
    arguments = [
        "fix",
        "check",
        FOLDER / "ibkr-pair-in-55-and-15.fix",
        "--venue",
        venue,
        "--settings-file",
        tmp_path / "settings.json",
    ]
    manage = Path(__file__).parents[2] / "manage.py"
    done = subprocess.run(
        [sys.executable, manage, *arguments],
        env={"REFLECTOR_HOME": tmp_path / "home"},
        capture_output=True,
        text=True,
    )
    assert (done.returncode, "Position: " in done.stdout) == (code, True), done.stderr
    assert not list(tmp_path.glob("home/*postgres*"))
