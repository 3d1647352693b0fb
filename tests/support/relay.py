"""A TCP relay in front of a test's own Redis, to add TLS or to drop a reply."""

import select
import socket
import threading
from contextlib import suppress


class Relay:
    def __init__(self, port, tls=None):
        self._target, self._tls = port, tls
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.port = self._listener.getsockname()[1]
        # That many replies to commands that carry a claim are lost, after Redis has run them.
        self.replies_to_drop = 0

    def __enter__(self):
        threading.Thread(target=self._accept, daemon=True).start()
        return self

    def __exit__(self, *_):
        self._listener.shutdown(socket.SHUT_RDWR)
        self._listener.close()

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
            socket.create_connection(("127.0.0.1", self._target)) as redis,
        ):
            with self._tls.wrap_socket(client, server_side=True) if self._tls else client as near:
                self._pump(near, redis)

    def _pump(self, near, redis):
        while readable := select.select([near, redis], [], [], 60)[0]:
            for source in readable:
                if not (data := source.recv(2**16)):
                    return
                # A claim's reply ends with its outcome; a patrol's has none.
                if source is redis and self.replies_to_drop and data.endswith(b" n\r\n"):
                    self.replies_to_drop -= 1
                    return
                (near if source is redis else redis).sendall(data)
