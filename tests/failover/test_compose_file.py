"""The Redis services of docker-compose.sentinel.yml, as plain processes on loopback."""

import os
import re
import subprocess
from contextlib import ExitStack

import pytest
import redis
import yaml

from tests.compose import FILE
from tests.failover import checks
from tests.nodes import eventually, free_port
from tests.support import apply_settings, user

pytestmark = pytest.mark.slow


def test_its_sentinels_promote_its_replica(tmp_path, use_redis):
    ports = {port: str(free_port()) for port in ("26379", "26380", "26381", "6379", "6380")}
    text = FILE.with_name("docker-compose.sentinel.yml").read_text()
    text = re.sub(r"172\.29\.0\.\d+|sentinel-\d(?=:\d)", "127.0.0.1", text)
    text = re.sub("|".join(ports), lambda match: ports[match[0]], text)
    services = yaml.safe_load(re.sub(r"\$\{\w+:\?[^}]*\}", "secret", text).replace("$$", "$"))["services"]
    ours = {name for name, one in yaml.safe_load(FILE.read_text())["services"].items() if "build" in one}
    (url,) = {services.pop(name)["environment"]["REDIS_URL"] for name in ours}

    def sentinels_are_ready():
        asked = (redis.Redis("127.0.0.1", ports[port], password="secret") for port in list(ports)[:3])
        seen = [(one.sentinel_master("reflector"), one.sentinel_slaves("reflector")) for one in asked]
        return all(main["num-other-sentinels"] == 2 and replicas for main, replicas in seen)

    with ExitStack() as stack:
        running = {}
        for name, service in services.items():
            (tmp_path / name).mkdir()
            running[name] = subprocess.Popen(
                [*service["command"], "--bind", "127.0.0.1"],
                env=os.environ | service.get("environment", {}),
                cwd=tmp_path / name,
                stdout=subprocess.DEVNULL,
            )
            stack.callback(running[name].wait)
            stack.callback(running[name].kill)
            primary = redis.Redis("127.0.0.1", ports["6379"], password="secret")
            eventually(
                lambda name=name, primary=primary: name == "redis" or primary.info()["connected_slaves"]
            )
        eventually(sentinels_are_ready)
        desk = use_redis(url)
        apply_settings(user(downside="1000"))
        checks.do_the_main_job(desk, "trader")
        assert primary.wait(1, 20_000) == 1
        running["redis"].kill()
        assert checks.codes_once_it_decides(desk) == ["RESYNC_REQUIRED"]
        assert desk.amounts("EUR", "bought") == ("400",)
