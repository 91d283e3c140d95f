"""Connections to Postgres: time-outs, failover, locks and prepared statements."""
