"""Keeping the runtime in step with Postgres, and mending it when it is not."""
