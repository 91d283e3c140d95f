"""The gateway as a process of its own, on this test run's servers."""

import shutil
import subprocess
import sys
from pathlib import Path

from django.conf import settings

ROOT = Path(__file__).parents[2]


class GatewayProcess:
    def __init__(self, folder):
        self.output = folder / "gateway.log"
        shutil.rmtree(settings.REFLECTOR_HOME / "fix", ignore_errors=True)

    def start(self):
        with self.output.open("a") as output:
            self.process = subprocess.Popen([sys.executable, "-m", "fix.process"], cwd=ROOT, stderr=output)

    def kill(self):
        self.process.kill()
        self.process.wait()
