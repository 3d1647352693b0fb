"""A TCP relay in front of a test's own Redis, to add TLS or to be a bad network."""

import re
import select
import socket
import threading
import time
from contextlib import suppress

# Only an operation names a key with an id. Maintenance's visits name the marker alone.
ANY_STEP = re.compile(rb"[:}][0-9a-f]{24}")


class Relay:
    def __init__(self, port, tls=None):
        self.target, self._tls = port, tls
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.port = self._listener.getsockname()[1]
        self.url = f"redis://127.0.0.1:{self.port}"
        self.delay, self.is_cut, self._generation = 0, False, 0
        # Requests that match are counted, and that many of their replies are lost.
        self.watched, self.round_trips, self.replies_to_drop = ANY_STEP, 0, 0

    def __enter__(self):
        threading.Thread(target=self._accept, daemon=True).start()
        return self

    def __exit__(self, *_):
        self._listener.shutdown(socket.SHUT_RDWR)
        self._listener.close()

    def forget_connections(self):
        """As a NAT does: those that are open stay so, and carry nothing."""
        self._generation += 1

    def _accept(self):
        with suppress(OSError):
            while True:
                threading.Thread(
                    target=self._serve, args=[self._listener.accept()[0]], daemon=True
                ).start()

    def _serve(self, client):
        with (
            suppress(OSError),
            client,
            socket.create_connection(("127.0.0.1", self.target)) as redis,
        ):
            for end in (client, redis):
                end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            with self._tls.wrap_socket(client, server_side=True) if self._tls else client as near:
                self._pump(near, redis)

    def _pump(self, near, redis):
        generation, is_watched = self._generation, False
        while readable := select.select([near, redis], [], [], 60)[0]:
            for source in readable:
                if not (data := source.recv(2**20)):
                    return
                if self.is_cut or generation != self._generation:
                    continue
                if source is near:
                    is_watched = bool(self.watched.search(data))
                    self.round_trips += is_watched
                    time.sleep(self.delay)
                    redis.sendall(data)
                elif is_watched and self.replies_to_drop > 0:
                    self.replies_to_drop -= 1
                    return
                else:
                    near.sendall(data)
