"""The past, read from Postgres: any moment that is kept, and each business date's close."""
