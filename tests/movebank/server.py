"""A stand-in for Movebank on loopback, written from the repository movebank/movebank-api-doc."""

import base64
import hashlib
import threading
import time
from datetime import UTC, datetime, timedelta
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, urlsplit

STUDY, USER, PASSWORD = 4242, "field-account", "pässword-7f3a"
TOKEN = base64.b64encode(f"{USER}:{PASSWORD}".encode()).decode()
TERMS = b"The requested download may contain copyrighted material.<p>\n"
TERMS += b"<span>License Terms: </span>Cite the herd's keepers.<br>\n</p>\n"
# As its users report it. The documentation has the second wording.
REFUSAL = b"<p>No data are available for download.</p>"
DOCUMENTED_REFUSAL = (
    b"<p>No data available.</p><p>Please contact the data owner for permission to access data.</p>"
)
WRONG_HASH = b"<html><body><h1>HTTP Status 403 - Incorrect md5 hash</h1></body></html>"
# Unless they are asked for, a deployment comes without its animal and its tag.
DEPLOYMENT = ["deploy_off_timestamp", "deploy_on_timestamp", "id", "local_identifier"]
DEFAULT = ["timestamp", "location_lat", "location_long", "individual_id", "tag_id"]
ALL = ["individual_id", "tag_id", "sensor_type_id", "individual_local_identifier", "tag_local_identifier"]
ALL += ["gps_hdop", "location_lat", "location_long", "timestamp", "visible", "event_id"]


def csv_bytes(names, rows):
    def cell(row, name):
        value = row.get(name, "")
        return f'"{value}"' if name.endswith("identifier") and value else str(value)

    lines = [names, *([cell(row, name) for name in names] for row in rows)]
    return "".join(",".join(line) + "\r\n" for line in lines).encode()


class Movebank(ThreadingHTTPServer):
    """`fault(handler, query, body)` may answer a request for events in its own way, and then returns true."""

    def __init__(self):
        super().__init__(("127.0.0.1", 0), Handler)
        self.url = f"http://127.0.0.1:{self.server_port}/movebank/service/direct-read"
        self.events, self.deployments, self.queries, self.columns = {}, [], [], list(ALL)
        self.fault, self.licensed, self.delay = None, False, 0
        self.tags, self.closed, self.unknown_attributes = [], set(), set()
        self.busy, self.clashes = threading.Lock(), 0
        threading.Thread(target=self.serve_forever, args=(0.01,), daemon=True).start()

    def put(self, event_id, days_ago=0, /, **values):
        """Add or edit an event."""
        usual = {"event_id": event_id, "visible": "true", "sensor_type_id": 653, "gps_hdop": 1.2}
        stamp = f"{datetime.now(UTC) - timedelta(days=days_ago):%Y%m%d%H%M%S%f}"[:17]
        self.events[event_id] = self.events.get(event_id, usual) | values | {"update_ts": stamp}

    def table(self, query):
        if query["entity_type"] == "deployment":
            names = query["attributes"].split(",") if "attributes" in query else DEPLOYMENT
            return csv_bytes(
                [name for name in names if name not in self.unknown_attributes], self.deployments
            )
        if query["entity_type"] == "tag":
            return csv_bytes(["id", "local_identifier"], self.tags)
        if query["entity_type"] == "individual":
            names = sorted({event["individual_local_identifier"] for event in self.events.values()})
            rows = [{"local_identifier": name, "number_of_events": len(self.events)} for name in names]
            return csv_bytes(["id", "local_identifier", "number_of_events"], rows)
        since, wanted = query.get("update_ts_start", "0" * 17), query.get("attributes")
        assert len(since) == 17
        rows = [row for row in self.events.values() if row["update_ts"] >= since]
        rows = [row for row in rows if str(row["sensor_type_id"]) == query["sensor_type_id"]]
        return csv_bytes(self.columns if wanted == "all" else wanted.split(",") if wanted else DEFAULT, rows)


class Handler(BaseHTTPRequestHandler):
    def log_message(self, *_):
        pass

    def send(self, body=b"", status=200, headers=None):
        """With no Content-Length unless it is given: the reply ends where the connection does."""
        self.send_response(status)
        for name, value in (headers or {}).items():
            self.send_header(name, str(value))
        self.end_headers()
        self.wfile.write(body)
        return True

    def do_GET(self):
        server, query = self.server, dict(parse_qsl(urlsplit(self.path).query))
        server.queries.append(query)
        if not server.busy.acquire(blocking=False):
            server.clashes += 1
            return self.send(status=429)
        time.sleep(server.delay)
        server.busy.release()
        if self.headers["Authorization"] != f"Basic {TOKEN}":
            return self.send(f"<p>Bad login {self.headers['Authorization']}</p>".encode(), 401)
        if query["study_id"] != str(STUDY) or query["entity_type"] in server.closed:
            return self.send(REFUSAL)
        if query["entity_type"] != "event":
            return self.send(server.table(query))
        if server.licensed:
            signed = query.get("license-md5") == hashlib.md5(TERMS).hexdigest()
            if "license-md5" in query and not signed:
                return self.send(WRONG_HASH, 403)
            if not signed or self.headers["Cookie"] != "JSESSIONID=1":
                return self.send(TERMS, headers={"accept-license": "true", "Set-Cookie": "JSESSIONID=1"})
            server.licensed = False
        body = server.table(query)
        return (server.fault and server.fault(self, query, body)) or self.send(body)
