"""Servers on loopback that misbehave when told to."""

import select
import socket
import socketserver
import threading
from contextlib import suppress

from common.redis import client


class _Server(socketserver.ThreadingTCPServer):
    daemon_threads = True

    def __init__(self):
        super().__init__(("127.0.0.1", 0), None)
        self.port = self.server_address[1]
        threading.Thread(target=self.serve_forever, args=(0.02,), daemon=True).start()

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()

    def finish_request(self, request, _):
        with suppress(OSError):
            self.talk(request)


class MailServer(_Server):
    """Until `recovered`, its greeting goes on and on, so that no time-out of a single read ends it."""

    def __init__(self):
        self.called, self.recovered, self.mails = threading.Event(), threading.Event(), []
        super().__init__()

    def talk(self, peer):
        self.called.set()
        while not self.recovered.wait(0.05):
            peer.sendall(b"220-one moment\r\n")
        peer.sendall(b"220 ready\r\n")
        with peer.makefile("rb") as lines:
            for line in lines:
                if line.upper().startswith(b"DATA"):
                    peer.sendall(b"354 go on\r\n")
                    self.mails.append(b"".join(iter(lines.readline, b".\r\n")).decode())
                peer.sendall(b"221 bye\r\n" if line.upper().startswith(b"QUIT") else b"250 ok\r\n")


class RedisProxy(_Server):
    """Leads to the tests' Redis, through TLS if it is given a context."""

    def __init__(self, tls=None):
        self.tls, self.peers, self.cut = tls, set(), set()
        super().__init__()

    def cut_silently(self):
        """As a firewall that forgets them: the connections of now stay open, and carry nothing."""
        self.cut |= self.peers

    def talk(self, peer):
        peer = self.tls.wrap_socket(peer, server_side=True) if self.tls else peer
        self.peers.add(peer)
        with peer, socket.socket(socket.AF_UNIX) as redis:
            redis.connect(client().connection_pool.connection_kwargs["path"])
            while True:
                for source in select.select([peer, redis], [], [])[0]:
                    if not (data := source.recv(2**16)):
                        return
                    if peer not in self.cut:
                        (redis if source is peer else peer).sendall(data)
