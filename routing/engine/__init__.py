"""The rate graph and its searches. No Django and no Redis."""
