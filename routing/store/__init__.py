"""The graph that all processes share, in Redis."""
