"""What the gateway keeps in Postgres: trades, unbooked fills, and the rows of its sessions."""
