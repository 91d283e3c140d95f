"""The Postgres and Valkey that run when no outside server is named."""
