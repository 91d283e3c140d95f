"""VWAP-24H: markets, quotes and weights in, one USD rate per asset out. No Django, no Redis, no clock."""
