#!/usr/bin/env python3
"""The `reflector` command, run from a checkout."""

import sys

from reflector_site.cli import main

if __name__ == "__main__":
    sys.exit(main())
