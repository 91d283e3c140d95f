"""Made-up counterparties, for the demo and for trying a setup."""
