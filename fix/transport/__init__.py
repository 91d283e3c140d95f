"""Sockets: listening, dialling, TLS, and one connection's bounded buffers."""
