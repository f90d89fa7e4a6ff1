import errno
import json
import os
import shutil
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta
from pathlib import Path

import pandas as pd
import pyarrow.parquet as pq
import pyproj
import pytest

import ctds_dask
from ctds_dask.movebank import client
from ctds_dask.movebank.pull import pull
from tests.movebank.server import (
    DOCUMENTED_REFUSAL,
    PASSWORD,
    REFUSAL,
    STUDY,
    TERMS,
    TOKEN,
    USER,
    WRONG_HASH,
    Movebank,
)
from tests.release.make_stored import serve_events
from tests.support import CRS, ctds, make_fixes, snapshot

WORKFLOWS = Path(__file__).parents[2] / "workflows"


@pytest.fixture(autouse=True)
def server(monkeypatch, tmp_path):
    server = Movebank()
    fixes = make_fixes(("007", "b"), 30)
    lon, lat = pyproj.Transformer.from_crs(CRS, 4326, always_xy=True).transform(fixes.x, fixes.y)
    for at, fix in enumerate(fixes.itertuples()):
        place = {"location_long": round(lon[at], 7), "location_lat": round(lat[at], 7)}
        server.put(at, 30, individual_local_identifier=fix.animal, timestamp=f"{fix.time}.000", **place)
    server.pauses = []
    monkeypatch.setattr(client, "sleep", server.pauses.append)
    monkeypatch.setattr(client, "DEFAULT_URL", server.url)
    settings = {"MOVEBANK_URL": server.url, "MOVEBANK_USERNAME": USER, "MOVEBANK_PASSWORD": PASSWORD}
    for name, value in (settings | {"XDG_CACHE_HOME": str(tmp_path / "cache")}).items():
        monkeypatch.setenv(name, value)
    yield server
    server.shutdown()
    server.server_close()


@pytest.fixture
def archive(tmp_path):
    return tmp_path / "data" / "herd.parquet"


def pulled(archive, *options, code=0, study=STUDY):
    call = ctds("--debug", "pull", study, archive, *options)
    assert call.code == code, call.err
    text = call.out + call.err
    stored = b"".join(filter(None, snapshot(archive.parent).values())).decode(errors="ignore")
    assert not any(secret in text + stored for secret in (USER, PASSWORD, TOKEN))
    return text


def assert_mirrors(archive, server):
    names = ["event_id", "individual_local_identifier", "location_lat", "location_long"]
    found = pd.read_parquet(archive).sort_values("event_id")
    events = [event for _, event in sorted(server.events.items())]
    assert found[names].to_numpy().tolist() == [[event[name] for name in names] for event in events]
    assert found.visible.tolist() == [event["visible"] == "true" for event in events]
    assert found.timestamp.tolist() == [pd.Timestamp(event["timestamp"], tz="UTC") for event in events]


def add(server, event_id, days_ago=0):
    late = {"event_id": event_id, "timestamp": f"2024-06-01 00:{event_id % 60:02}:30.500"}
    server.put(event_id, days_ago, **server.events[0] | late)


@pytest.mark.slow
def test_additions_and_edits_arrive_at_once_and_deletions_at_a_refresh(server, archive):
    assert "all of study 4242: 60 added" in pulled(archive)
    assert "changes to study 4242: 0 added, 0 edited" in pulled(archive)
    add(server, 100)
    add(server, 101, days_ago=1)  # Stamped before the last pull, but not visible to it.
    server.columns.append("heading")
    server.put(3, visible="false", heading=90)
    assert "2 added, 1 edited, 0 deleted" in pulled(archive)
    assert "update_ts_start" in server.queries[-1]
    assert_mirrors(archive, server)
    assert "62 (dropped: not_visible 1)" in ctds("read", archive).err
    assert "\n007,2024-06-01T00:40:30.500Z," in ctds("read", archive.parent).out
    del server.events[5]
    assert "0 added, 0 edited, 0 deleted" in pulled(archive)
    assert "0 added, 0 edited, 1 deleted" in pulled(archive, "--refresh", "1ms")
    assert_mirrors(archive, server)


def test_a_renamed_animal_or_a_changed_deployment_brings_a_full_pull(server, archive):
    pulled(archive)
    for at in range(30):
        server.events[at]["individual_local_identifier"] = "Bond"
    assert "30 edited" in pulled(archive)
    server.deployments.append({"id": 1, "deploy_off_timestamp": "2024-06-02 00:00:00.000"})
    assert "all of" in pulled(archive)
    assert_mirrors(archive, server)


def reassign(server, events, animal):
    """As a changed deployment does it: no event counts as edited."""
    for at in events:
        server.events[at]["individual_local_identifier"] = animal


@pytest.mark.parametrize("key", ["individual_id", "tag_id", "deploy_on_timestamp", "deploy_off_timestamp"])
def test_a_reassigned_deployment_moves_its_events_at_once(server, archive, key):
    server.deployments.append({"id": 1, key: 1})
    pulled(archive)
    server.deployments[0][key] = 2
    reassign(server, range(10), "b")
    assert "all of study 4242: 0 added, 10 edited" in pulled(archive)
    assert_mirrors(archive, server)
    server.queries.clear()
    assert "changes to" in pulled(archive)
    assert all("update_ts_start" in query for query in server.queries if query["entity_type"] == "event")


def test_a_renamed_tag_brings_a_full_pull(server, archive):
    server.tags.append({"id": 1, "local_identifier": "131"})
    pulled(archive)
    server.tags[0]["local_identifier"] = "132"
    assert "all of" in pulled(archive)


@pytest.mark.parametrize("hidden", ["individual", "deployment", "individual_id"])
def test_hidden_reference_data_cannot_hide_a_reassignment(server, archive, hidden):
    server.closed = server.unknown_attributes = {hidden}
    pulled(archive)
    assert "changes to" in pulled(archive)
    reassign(server, [3], "b")
    assert "1 edited" in pulled(archive)
    assert_mirrors(archive, server)


def test_a_wrong_animal_in_a_released_archive_is_put_right(server, archive):
    archive.parent.mkdir()
    shutil.copy(Path(__file__).parents[1] / "release" / "format-1" / "archive.parquet", archive)
    with serve_events()[0] as then:
        server.events = {at: event | {"update_ts": "2024" + "0" * 13} for at, event in then.events.items()}
        then.shutdown()
    reassign(server, [2], "b")
    assert "1 edited" in pulled(archive, "--refresh", "1000y")
    assert_mirrors(archive, server)


@pytest.mark.parametrize(
    ("body", "status", "cause"),
    [
        (REFUSAL, 200, "no data are available"),
        (REFUSAL, 500, "no data are available"),
        (DOCUMENTED_REFUSAL, 200, "no data are available"),
        (b"No data are available for download.\n", 200, "no data are available"),
        (b"<html>" + b" " * 5000 + REFUSAL, 200, "no data are available"),
        (WRONG_HASH, 403, "did not take the acceptance"),
        (TERMS, 200, "--accept-license"),
        (b"", 403, "may download it"),
        (b"", 404, "MOVEBANK_URL"),
    ],
    ids=lambda value: "page" if isinstance(value, bytes) else None,
)
def test_each_refusal_is_known_at_once(server, archive, body, status, cause):
    server.fault = lambda to, *_: to.send(body, status)
    assert cause in pulled(archive, code=2)
    assert not server.pauses


def test_data_that_quote_a_refusal_are_data(server, archive):
    server.columns.append("comments")
    server.put(0, comments=REFUSAL.decode())
    assert "60 added" in pulled(archive)


def test_the_licence_is_accepted_only_when_asked(server, archive):
    server.licensed = True
    assert "Cite the herd's keepers" in pulled(archive, code=2)
    assert not archive.exists()
    assert not any("license-md5" in query for query in server.queries)
    assert "Cite the herd's keepers" in pulled(archive, "--accept-license")
    pulled(archive)
    assert "keepers" in json.loads(pq.read_schema(archive).metadata[b"ctds_movebank"])["accepted_terms"]


def without_last_row(body):
    return b"".join(body.splitlines(keepends=True)[:-1])


FAULTS = {
    "HTTP 503": lambda to, body: to.send(TOKEN.encode(), 503),
    "web page": lambda to, body: to.send(f"<html>{PASSWORD}</html>\n".encode()),
    "is empty": lambda to, body: to.send(),
    "within a row": lambda to, body: to.send(body[:-3]),
    "lacks 1 of": lambda to, body: to.send(without_last_row(body)),
    "listed events": lambda to, body: to.send(body.splitlines(keepends=True)[0]),
    "stalled or was cut off": lambda to, body: to.send(body, headers={"Content-Length": len(body) + 9}),
    "well-formed": lambda to, body: to.send(body + b"Internal error\n"),
    "no column": lambda to, body: to.send(body.replace(b"visible", b"seen")),
    "cannot be": lambda to, body: to.send(body.replace(b"2024-06", b"2024-16")),
    "in time": lambda to, body: time.sleep(0.6) or True,
}


@pytest.mark.parametrize("problem", FAULTS)
def test_a_bad_reply_leaves_the_archive_as_it_was_and_the_next_pull_repairs(server, archive, problem):
    pulled(archive)
    before = snapshot(archive.parent)
    add(server, 100)
    add(server, 101)
    server.fault = lambda to, query, body: query["attributes"] == "all" and FAULTS[problem](to, body)
    assert problem in pulled(archive, *["--timeout", "0.4s"] * (problem == "in time"), code=1)
    assert server.pauses == [2, 8, 30]
    assert snapshot(archive.parent) == before
    server.fault = None
    pulled(archive)
    assert_mirrors(archive, server)


def test_a_cut_in_the_list_is_told_from_events_that_arrive_meanwhile(server, archive):
    server.fault = lambda to, query, body: query["attributes"] != "all" and to.send(without_last_row(body))
    assert "list of events was cut off" in pulled(archive, code=1)
    server.fault = lambda *_: add(server, 100 + len(server.events))
    assert "61 added" in pulled(archive)


def test_a_busy_server_is_given_the_pause_that_it_asks_for(server, archive):
    server.fault = lambda to, *_: not server.pauses and to.send(status=429, headers={"Retry-After": 17})
    pulled(archive)
    assert server.pauses == [17]


@pytest.mark.parametrize("lost", [range(60), range(10), [100]])
def test_large_losses_need_consent(server, archive, lost):
    add(server, 100)
    server.put(100, individual_local_identifier="c")
    pulled(archive)
    before = archive.read_bytes()
    for at in lost:
        del server.events[at]
    assert "--allow-deletions" in pulled(archive, "--full", code=1)
    assert archive.read_bytes() == before
    pulled(archive, "--full", "--allow-deletions")
    assert_mirrors(archive, server)
    server.events.clear()
    assert "no events" in pulled(archive, "--full", "--allow-deletions", code=1)


def test_a_redirect_is_not_followed(server, archive):
    with Movebank() as other:
        server.fault = lambda to, *_: to.send(status=302, headers={"Location": other.url})
        assert "redirect" in pulled(archive, code=1)
        other.shutdown()
    assert not other.queries


def test_refusals_are_named_and_not_retried(server, archive, monkeypatch):
    assert "no data are available" in pulled(archive, study=1, code=2)
    monkeypatch.setenv("MOVEBANK_PASSWORD", "wrong")
    assert "refused the login" in pulled(archive, code=2)
    monkeypatch.setenv("MOVEBANK_URL", server.url.replace("//", f"//{USER}:{PASSWORD}@"))
    assert "no login or query" in pulled(archive, code=2)
    monkeypatch.delenv("MOVEBANK_PASSWORD")
    assert "Set both" in pulled(archive, code=2)
    assert not server.pauses


def test_no_other_file_is_overwritten(archive):
    pulled(archive)
    assert "holds study 4242" in pulled(archive, study=7, code=2)
    assert "sensor type 653" in pulled(archive, "--sensor", "argos", code=2)
    table = pq.read_table(archive)
    pq.write_table(table.replace_schema_metadata({"ctds_movebank": '{"format_version": 2}'}), archive)
    assert "version 2" in pulled(archive, code=2)
    pq.write_table(table.replace_schema_metadata(), archive)
    assert "not an archive" in pulled(archive, code=2)


def test_a_full_disk_loses_nothing(archive, monkeypatch):
    def fill(table, file, **_):
        file.write(b"PAR1")
        raise OSError(errno.ENOSPC, "No space left on device")

    pulled(archive)
    before = snapshot(archive.parent)
    monkeypatch.setattr(pq, "write_table", fill)
    assert "No space left" in pulled(archive, code=1)
    assert snapshot(archive.parent) == before


@pytest.mark.slow
def test_two_pulls_take_turns(server, tmp_path):
    server.delay = 0.05
    options = {"sensor": None, "refresh": timedelta(1), "timeout": 30}
    options |= {"accept_license": False, "allow_deletions": False}
    with ThreadPoolExecutor(2) as pool:
        pulls = [pool.submit(pull, STUDY, tmp_path / f"{name}.parquet", **options) for name in "ab"]
    assert [done.result().events for done in pulls] == [60, 60]
    assert server.clashes == 0


@pytest.mark.slow
def test_the_nightly_script_pulls_and_runs_and_later_nights_reuse(server, tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    command = [WORKFLOWS / "nightly.sh", str(STUDY), "night", "--cluster", "sync"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    archive, out = tmp_path / "night" / "movebank.parquet", tmp_path / "night" / "results"
    monkeypatch.setenv("CTDS_ARCHIVE", str(archive))
    server.put(10, location_lat=round(server.events[10]["location_lat"] + 1e-5, 7))
    pulled(archive)
    ctds_dask.run(WORKFLOWS / "nightly.yaml", out, cluster="sync")
    manifest = json.loads((out / "manifest.json").read_text())
    assert (manifest["animals_computed"], manifest["animals_reused"]) == (["007"], ["b"])
