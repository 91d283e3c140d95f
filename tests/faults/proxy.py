"""A loopback proxy in front of a Unix socket or a port, whose line can be cut."""

import socket
import threading
from contextlib import contextmanager, suppress


class Proxy:
    def __init__(self, target, lets_pass=lambda data: True):
        self.target, self.lets_pass = target, lets_pass
        self.listener = socket.create_server(("127.0.0.1", 0))
        self.port, self.sockets, self.is_open = self.listener.getsockname()[1], set(), threading.Event()
        self.is_open.set()
        threading.Thread(target=self._accept, daemon=True).start()

    def close(self):
        self.is_open.set()
        self._drop({self.listener, *self.sockets})

    @contextmanager
    def cut(self, *, delivers_late):
        """Nothing passes, and nobody is told. Afterwards what was sent arrives late, or never."""
        self.is_open.clear()
        try:
            yield
        finally:
            if not delivers_late:
                self._drop(set(self.sockets))
            self.is_open.set()

    def _accept(self):
        with suppress(OSError):
            while True:
                is_port = isinstance(self.target, int)
                near, far = (
                    self.listener.accept()[0],
                    socket.socket(socket.AF_INET if is_port else socket.AF_UNIX),
                )
                for end in (near, far)[: 1 + is_port]:
                    end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                self.sockets |= {near, far}
                if far.connect_ex(("127.0.0.1", self.target) if is_port else self.target):
                    self._drop({near, far})
                    continue
                for ends in ((near, far), (far, near)):
                    threading.Thread(target=self._carry, args=ends, daemon=True).start()

    def _carry(self, source, target):
        with suppress(OSError):
            while (data := source.recv(2**16)) and self.lets_pass(data):
                self.is_open.wait()
                target.sendall(data)
        self.is_open.wait()
        self._drop({source, target})

    def _drop(self, sockets):
        self.sockets -= sockets
        for one in sockets:
            with suppress(OSError):
                one.shutdown(socket.SHUT_RDWR)
            one.close()
