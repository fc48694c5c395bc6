"""A loopback proxy that stands before a real InfluxDB and injects faults.

with InfluxProxy(influx.url) as proxy:      # put proxy.url in the config
    proxy.inject(status(503, retry_after=1), on=is_write, after=2, times=1)   # the third write
    proxy.inject(cut_reply(), on=is_read)
    proxy.mend()
"""

import gzip
import json
import threading
from collections.abc import Callable
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, urlsplit

import urllib3

_OWN_HEADERS = {"connection", "content-length", "transfer-encoding", "host", "date", "server"}


@dataclass(frozen=True)
class Request:
    method: str
    target: str
    headers: dict
    body: bytes

    @property
    def path(self):
        return urlsplit(self.target).path

    @property
    def query(self):
        """The InfluxQL or Flux that it carries, if any."""
        if self.path.endswith("/api/v2/query"):
            return json.loads(self.body)["query"]
        if self.path.endswith("/query"):
            return dict(parse_qsl(f"{urlsplit(self.target).query}&{self.body.decode()}"))["q"]
        return ""


@dataclass(frozen=True)
class Reply:
    status: int
    body: bytes = b""
    headers: dict = field(default_factory=dict)
    ends: bool = True
    """Otherwise the connection is closed where the body stops, without HTTP's closing chunk."""

    @property
    def text(self):
        """The body, uncompressed."""
        return gzip.decompress(self.body) if self._is_compressed else self.body

    def with_text(self, text):
        return replace(self, body=gzip.compress(text) if self._is_compressed else text)

    @property
    def _is_compressed(self):
        return self.headers.get("Content-Encoding") == "gzip"


def is_write(request):
    """A write of points or of release records, but not the empty one that tests permission."""
    return request.path.endswith("/write") and bool(request.body)


def is_read(request):
    """A query for events, and not for names or for the sink's record of releases."""
    query = request.query
    return ("SELECT " in query or "from(bucket" in query) and "last(" not in query


# A fault takes a function that asks the real server, and returns the Reply or None to hang up.


def hang_up(*, after_forwarding=False):
    """No reply. With `after_forwarding` the server has done the work all the same."""

    def fault(forward):
        if after_forwarding:
            forward()

    return fault


def status(code, message="injected", *, retry_after=None):
    """An HTTP error. The server never sees the request."""
    headers = {"Content-Type": "application/json"}
    if retry_after is not None:
        headers["Retry-After"] = str(retry_after)
    body = json.dumps({"error": message, "message": message}).encode()
    return lambda _: Reply(code, body, headers)


def slow(seconds):
    """The request reaches the server only after a pause, even if the client has given up."""

    def fault(forward):
        threading.Event().wait(seconds)
        return forward()

    return fault


def held(arrived: threading.Event, proceed: threading.Event):
    """Sets `arrived`, and passes the request on once `proceed` is set."""

    def fault(forward):
        arrived.set()
        return forward() if proceed.wait(120) else None

    return fault


def cut_reply(share=0.5, *, tidily=False):
    """Only the first `share` of the body. `tidily` ends the HTTP reply as if it were whole."""

    def fault(forward):
        reply = forward()
        return replace(reply, body=reply.body[: int(len(reply.body) * share)], ends=tidily)

    return fault


def error_at_end(message="engine is closed"):
    """Every row, with status 200, and then an error in the last chunk or in a Flux error table."""

    def fault(forward):
        reply = forward()
        if "csv" in reply.headers.get("Content-Type", ""):
            error = f"#datatype,string,string\r\n,error,reference\r\n,{message},\r\n\r\n"
        else:
            error = json.dumps({"results": [{"statement_id": 0, "error": message}]}) + "\n"
        return reply.with_text(reply.text + error.encode())

    return fault


@dataclass
class _Rule:
    fault: Callable
    on: Callable
    after: int
    times: float


class InfluxProxy:
    """`prefix` serves the server under a path, and `tls` is a server-side SSLContext."""

    def __init__(self, upstream, *, prefix="", tls=None):
        self.requests = []
        """Every request so far, faulted or not."""
        self.injected = 0
        self._upstream, self._prefix, self._tls = upstream, prefix, tls
        self._rules, self._lock = [], threading.Lock()
        self._http = urllib3.PoolManager(retries=False, timeout=300, maxsize=8)
        self._port = 0

    @property
    def url(self):
        return f"{'https' if self._tls else 'http'}://127.0.0.1:{self._port}{self._prefix}"

    def __enter__(self):
        self._listen()
        return self

    def __exit__(self, *_):
        self._stop_listening()
        self._http.clear()

    def inject(self, fault, *, on=lambda _: True, after=0, times=float("inf")):
        """Of the requests that `on` accepts, let `after` pass and then spoil `times`."""
        with self._lock:
            self._rules.append(_Rule(fault, on, after, times))

    def mend(self):
        with self._lock:
            self._rules.clear()

    @contextmanager
    def down(self):
        """Connections are refused meanwhile."""
        self._stop_listening()
        try:
            yield
        finally:
            self._listen()

    def forward(self, request):
        reply = self._http.request(
            request.method,
            self._upstream + request.target.removeprefix(self._prefix),
            body=request.body or None,
            headers=request.headers,
            decode_content=False,
        )
        return Reply(reply.status, reply.data, _passed_on(reply.headers))

    def answer(self, request):
        if not request.path.startswith(f"{self._prefix}/"):
            return Reply(404)
        fault = None
        with self._lock:
            self.requests.append(request)
            for rule in (rule for rule in self._rules if rule.on(request)):
                rule.after -= 1
                if fault is None and rule.after < 0 < rule.times:
                    rule.times -= 1
                    self.injected += 1
                    fault = rule.fault
        return fault(lambda: self.forward(request)) if fault else self.forward(request)

    def _listen(self):
        self._server = ThreadingHTTPServer(("127.0.0.1", self._port), _Handler)
        self._server.proxy, self._port = self, self._server.server_port
        if self._tls:
            self._server.socket = self._tls.wrap_socket(self._server.socket, server_side=True)
        threading.Thread(target=self._server.serve_forever, args=(0.01,), daemon=True).start()

    def _stop_listening(self):
        self._server.shutdown()
        self._server.server_close()


def _passed_on(headers):
    return {key.title(): value for key, value in headers.items() if key.lower() not in _OWN_HEADERS}


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def _serve(self):
        self.close_connection = True
        length = int(self.headers.get("Content-Length", 0))
        body = self.rfile.read(length)
        if len(body) < length:
            return
        # The client or the server may have been killed.
        with suppress(OSError, urllib3.exceptions.HTTPError):
            request = Request(self.command, self.path, _passed_on(self.headers), body)
            if reply := self.server.proxy.answer(request):
                self._send(reply)

    do_GET = do_POST = _serve  # noqa: N815

    def _send(self, reply):
        self.send_response(reply.status)
        framing = {} if reply.status == 204 else {"Transfer-Encoding": "chunked"}
        for key, value in (reply.headers | framing | {"Connection": "close"}).items():
            self.send_header(key, value)
        self.end_headers()
        if reply.body:
            self.wfile.write(b"%x\r\n%s\r\n" % (len(reply.body), reply.body))
        if framing and reply.ends:
            self.wfile.write(b"0\r\n\r\n")

    def log_message(self, *_):
        pass
