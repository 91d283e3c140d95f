"""Run inside a container by .ci/try-containers. STEP says what has happened to the installation."""

import json
import os
import subprocess
import uuid
from pathlib import Path

from reflector_client import Client, Order


def reflector(*arguments: str) -> str:
    return subprocess.check_output(["reflector", *arguments], text=True).strip()


def buy(name: str, quantity: int) -> Order:
    return Order("trader", name, "EUR/USD", "buy", quantity, 1)


step, resting = os.environ["STEP"], buy("resting", 600)
if step == "first":
    pools = [{"name": "trader", "expiry": "settlement", "limits": {"downside": "1000"}}]
    Path("settings.json").write_text(json.dumps({"format": 1, "pools": pools, "rates": {"EUR": "1"}}))
    reflector("settings", "apply", "settings.json")
    Path("gateway.key").write_text(reflector("keys", "create", "gateway", "--role", "gateway"))
risk = Client("http://127.0.0.1:8000", Path("gateway.key").read_text())
if step == "first":
    assert risk.order(resting)
if step == "resync":
    assert "RESYNC_REQUIRED" in risk.order(buy(uuid.uuid4().hex, 1)).codes
    assert risk.resync("trader", [resting]).awaiting == []
assert risk.order(buy(uuid.uuid4().hex, 401)).codes == ["DOWNSIDE"]
