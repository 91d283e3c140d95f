"""The price worker, and the checks that a price must pass to become a reference rate."""
