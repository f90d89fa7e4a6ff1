"""A web server on loopback that serves a folder and records what it is asked for."""

import re
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from urllib.parse import unquote


class Site(ThreadingHTTPServer):
    """`asked` has the name within `folder` and the query of each request. No folder can be listed.

    Files whose names end in `streamed` are sent whole and with no length, as a server may send what it compresses.
    """

    def __init__(self, folder: Path) -> None:
        super().__init__(("127.0.0.1", 0), _Handler)
        self.folder, self.url = folder.resolve(), f"http://127.0.0.1:{self.server_port}"
        self.asked: list[tuple[str, str]] = []
        self.streamed: tuple[str, ...] = ()


@contextmanager
def serving(folder: Path) -> Iterator[Site]:
    with Site(folder) as site:
        threading.Thread(target=site.serve_forever, args=(0.01,), daemon=True).start()
        try:
            yield site
        finally:
            site.shutdown()


class _Handler(BaseHTTPRequestHandler):
    server: Site

    def do_HEAD(self) -> None:
        self._send_headers()

    def do_GET(self) -> None:
        self.wfile.write(self._send_headers())

    def _send_headers(self) -> bytes:
        """Returns the body that goes with them."""
        path, _, query = self.path.partition("?")
        name = unquote(path).removeprefix("/")
        self.server.asked.append((name, query))
        file = (self.server.folder / name).resolve()
        found = file.is_relative_to(self.server.folder) and file.is_file()
        body = file.read_bytes() if found else b""
        if found and name.endswith(self.server.streamed):
            self.send_response(200)
            self.end_headers()
            return body
        wanted = re.fullmatch(r"bytes=(\d+)-(\d*)", self.headers.get("Range", ""))
        if found and wanted:
            size, start = len(body), int(wanted[1])
            body = body[start : int(wanted[2] or size) + 1]
            self.send_response(206)
            self.send_header("Content-Range", f"bytes {start}-{start + len(body) - 1}/{size}")
        else:
            self.send_response(200 if found else 404)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        return body

    def log_message(self, *arguments: object) -> None:
        pass
