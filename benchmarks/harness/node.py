"""A whole node, workers included, and the thinnest client, so that it does not blur a ratio."""

import json
import os
import socket
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def serving() -> Iterator[int]:
    """Gives its port."""
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    command = [sys.executable, "manage.py", "up", "--port", str(port)]
    environment = {**os.environ, "DJANGO_SETTINGS_MODULE": "benchmarks.harness.floor_site"}
    with subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, text=True) as node:
        try:
            assert any("is running" in line for line in node.stdout or ())
            yield port
        finally:
            node.terminate()


def request(path: str, token: str, body: object, method: str = "POST") -> bytes:
    text = json.dumps(body)
    headers = f"Host: localhost\r\nAuthorization: Bearer {token}\r\nContent-Type: application/json"
    return f"{method} {path} HTTP/1.1\r\n{headers}\r\nContent-Length: {len(text)}\r\n\r\n{text}".encode()


class Connection:
    def __init__(self, port: int) -> None:
        self._socket = socket.create_connection(("127.0.0.1", port))

    def send(self, data: bytes) -> bytes:
        """Returns the body of a reply that must be a success."""
        self._socket.sendall(data)
        head, _, body = self._socket.recv(2**16).partition(b"\r\n\r\n")
        assert head.startswith(b"HTTP/1.1 20"), head + body
        length = int(head.partition(b"content-length: ")[2].split(maxsplit=1)[0])
        while len(body) < length:
            body += self._socket.recv(2**16)
        return body

    def expect(self, word: bytes, count: int, data: bytes) -> None:
        assert self.send(data).count(word) == count
