"""What every package shares: amounts, errors, keys, the event log, and the connections to both servers."""
