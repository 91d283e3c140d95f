"""The rules of a session that passes through the gateway. No sockets and no servers."""
