"""Threads and the event loop: how a caller waits for a server without holding up the others."""
