"""A loopback proxy before PostgreSQL that loses the connection at a release's COMMIT."""

import select
import socket
import socketserver
import threading
from contextlib import suppress

_RELEASE = b"INSERT INTO privconv_releases"
_COMMIT = b"COMMIT\x00"


class CommitCutter:
    """Cuts the `nth` release's commit. If it `lands`, the server commits and its reply is lost.

    It looks for SQL text, so the client must use neither TLS nor prepared statements for it.
    """

    def __init__(self, upstream_port, *, lands, nth=1):
        self.cut = False
        self._upstream_port, self._lands, self._left = upstream_port, lands, nth

    def __enter__(self):
        self._server = socketserver.ThreadingTCPServer(
            ("127.0.0.1", 0), lambda client, *_: self._relay(client)
        )
        self.port = self._server.server_address[1]
        threading.Thread(target=self._server.serve_forever, args=(0.01,), daemon=True).start()
        return self

    def __exit__(self, *_):
        self._server.shutdown()
        self._server.server_close()

    def _relay(self, client):
        with socket.create_connection(("127.0.0.1", self._upstream_port)) as server:
            for end in (client, server):
                end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            with suppress(OSError):
                self._pass_until_cut(client, server)

    def _pass_until_cut(self, client, server):
        releasing = False
        while True:
            sender = select.select([client, server], [], [])[0][0]
            data = sender.recv(1 << 16)
            if not data:
                return
            if sender is client and _RELEASE in data:
                releasing = True
            elif sender is client and releasing and _COMMIT in data:
                releasing = False
                self._left -= 1
                if self._left == 0:
                    self.cut = True
                    if self._lands:
                        server.sendall(data)
                        server.recv(1 << 16)
                    return
            (server if sender is client else client).sendall(data)
