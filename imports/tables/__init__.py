"""Tables of fills in no venue's layout: their columns, and their rows as deals."""
