"""With this folder on PYTHONPATH, a process takes Django's time from the file that TEST_CLOCK names."""

import os
from datetime import datetime
from pathlib import Path

from django.utils import timezone

timezone.now = lambda: datetime.fromisoformat(Path(os.environ["TEST_CLOCK"]).read_text())
