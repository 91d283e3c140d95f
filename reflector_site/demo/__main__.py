"""The process `gateways`. Its arguments are the API's address and the file with the key."""

import logging.config
import sys
import time
from pathlib import Path
from random import Random

from django.conf import settings

from reflector_client import Client, ClientError
from reflector_client.transport import Transport
from reflector_site.demo.gateway import Gateway
from reflector_site.demo.trader import TRADERS

log = logging.getLogger("reflector_site.demo")

_PAUSE_SECONDS = 0.5
_TIMEOUT_SECONDS = 5
_RETRY_SECONDS = 15


def main(url: str, key_file: str) -> None:
    logging.config.dictConfig(settings.LOGGING)
    token, chance = Path(key_file).read_text(), Random()
    client = Client(url, token, timeout_seconds=_TIMEOUT_SECONDS, retry_seconds=_RETRY_SECONDS)
    get = Transport(url, token, _TIMEOUT_SECONDS, _RETRY_SECONDS).call
    gateways = [Gateway(trader, client, get, chance) for trader in TRADERS]
    failing: set[Gateway] = set()
    while True:
        for gateway in gateways:
            time.sleep(_PAUSE_SECONDS)
            try:
                gateway.step()
                failing.discard(gateway)
            except ClientError as error:
                if gateway not in failing:
                    log.warning("The simulated gateway of %s cannot trade: %s", gateway.trader.user, error)
                failing.add(gateway)


if __name__ == "__main__":
    main(*sys.argv[1:])
