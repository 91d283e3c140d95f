"""Rates from real markets: feeds bring quotes in, and a heartbeat prices them every second."""
