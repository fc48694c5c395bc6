"""A proxy that records every write to InfluxDB, and can leave one hanging for ever."""

import threading
from collections import defaultdict
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import urllib3

_HOP_HEADERS = {"connection", "content-length", "host", "transfer-encoding"}


class WriteTap:
    """The first write of points to the measurement `hang_on` never reaches the server."""

    def __init__(self, upstream, hang_on):
        self.lines, self.authorizations, self.hung = [], set(), threading.Event()
        self.hung_lines = []
        self._upstream, self._hang_on, self._closed = upstream, hang_on, threading.Event()
        tap = self

        class Handler(BaseHTTPRequestHandler):
            def do_GET(self):
                tap._relay(self)

            def do_POST(self):
                tap._relay(self)

            def log_message(self, *_):
                pass

        self._server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
        self.url = f"http://127.0.0.1:{self._server.server_port}"

    def __enter__(self):
        threading.Thread(target=self._server.serve_forever, daemon=True).start()
        return self

    def __exit__(self, *_):
        self._closed.set()
        self._server.shutdown()
        self._server.server_close()

    def versions(self):
        """For each series and time, the different sets of fields that were ever sent."""
        versions = defaultdict(set)
        for series, fields, time in map(str.split, list(self.lines)):
            versions[series, time].add(fields)
        return versions

    def _relay(self, request):
        body = request.rfile.read(int(request.headers.get("Content-Length", 0)))
        self.authorizations.add(request.headers.get("Authorization"))
        if request.path.startswith("/write"):
            lines = body.decode().splitlines()
            self.lines += lines
            if body.startswith(f"{self._hang_on},".encode()) and not self.hung.is_set():
                self.hung_lines = lines
                self.hung.set()
                self._closed.wait()
                return
        reply = urllib3.request(
            request.command,
            self._upstream + request.path,
            body=body or None,
            headers=_end_to_end(request.headers),
            decode_content=False,
            timeout=300,
        )
        request.send_response(reply.status)
        for header in (_end_to_end(reply.headers) | {"Content-Length": len(reply.data)}).items():
            request.send_header(*header)
        request.end_headers()
        request.wfile.write(reply.data)


def _end_to_end(headers):
    return {name: value for name, value in headers.items() if name.lower() not in _HOP_HEADERS}
