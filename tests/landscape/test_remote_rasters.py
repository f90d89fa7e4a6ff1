"""What a store is asked for when GDAL reads a raster from it."""

import logging
import posixpath
import re
import shutil
import traceback
from urllib.parse import unquote

import fsspec
import pytest
from numpy.testing import assert_array_equal

from ctds_dask.errors import InputError
from ctds_dask.landscape.rasters.gdal_files import open_dataset, raster_digests
from ctds_dask.landscape.rasters.gdal_opener import Opener
from ctds_dask.landscape.rasters.own_files import OwnFiles
from ctds_dask.landscape.rasters.source import open_raster
from ctds_dask.study.landscape import RasterSource
from tests.landscape.raster_formats import VALUES, write_all, write_vrt
from tests.storage.s3 import s3, s3_server  # noqa: F401
from tests.storage.web import serving
from tests.support import CRS, NORTH, WEST

QUERY = "sig=x7q"
TILE = r"tiles/R&D é=1\.[^/]*"
GRID = r"dem(\.[^/]*|/.*)?"
# All that may be asked for, by the raster's name.
OWN = {
    "plain.tif": r"plain\.[^/]*",
    "world.v2.tif": r"world\.v2\.[^/]*",
    "envi.dat": r"envi\.[^/]*",
    "bands.bil": r"bands\.[^/]*",
    "text.asc": r"text\.[^/]*",
    "r.grd": r"r\.[^/]*",
    "header.ers": r"(header|cells)\.[^/]*",
    "dem/hdr.adf": GRID,
    "mosaic.vrt": rf"mosaic\.[^/]*|{TILE}",
    "views/nested.vrt": rf"(views/nested|mosaic)\.[^/]*|{TILE}",
    "of_grid.vrt": rf"of_grid\.[^/]*|{GRID}",
}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    root = tmp_path_factory.mktemp("site")
    write_all(root / "in")
    shutil.make_archive(root / "all", "zip", root / "in")
    return root


@pytest.fixture
def site(folder):
    with serving(folder) as site:
        yield site


def assert_reads(url):
    with open_dataset(url) as dataset:
        assert_array_equal(dataset.read(1), VALUES)
        assert (dataset.transform.c, dataset.transform.f) == (WEST, NORTH)
        assert dataset.files  # For this GDAL looks for every satellite vendor's metadata.


@pytest.mark.parametrize("name", OWN)
def test_a_web_server_is_asked_only_for_the_rasters_own_files(site, name):
    assert_reads(f"{site.url}/in/{name}?{QUERY}")
    asked = {posixpath.normpath(path) for path, _ in site.asked}
    assert not [path for path in asked if not re.fullmatch(f"in/({OWN[name]})", path, re.I)]
    assert {query for _, query in site.asked} == {QUERY}


@pytest.mark.parametrize("name", [*(name for name in OWN if "nested" not in name), "dem"])
def test_a_store_that_lists_gives_the_files_that_a_disk_gives(folder, name):
    root = f"memory://{folder.name}"
    fsspec.filesystem("memory").put(f"{folder}/in/", root, recursive=True)
    assert_reads(f"{root}/{name}")
    remote, local = raster_digests(f"{root}/{name}"), raster_digests(f"{folder}/in/{name}")
    # rasterio 1.4 and 1.5 tell GDAL that a remote text file has ended when it has not.
    unread = {digest for path, digest in local.items() if path.endswith((".prj", ".tfw"))}
    assert set(remote.values()) - unread == set(local.values()) - unread


@pytest.mark.parametrize("name", ["world.v2.tif", "dem", "mosaic.vrt"])
def test_of_an_archive_only_the_archive_is_asked_for(site, name):
    assert_reads(f"zip://{name}::{site.url}/all.zip?{QUERY}")
    assert set(site.asked) == {("all.zip", QUERY)}


def test_a_raster_placed_only_by_a_world_file_is_never_misplaced(site, folder):
    for suffix in (".tif", ".tfw"):
        shutil.copy(folder / "in" / f"world.v2{suffix}", folder / f"bare{suffix}")
    source = RasterSource(path=f"{site.url}/bare.tif", crs=CRS)
    with pytest.raises(InputError, match="does not say where its cells lie"), open_raster(source):
        pass


def test_all_of_an_esri_grid_on_a_web_server_is_hashed(site, folder):
    remote, local = (raster_digests(f"{root}/in/dem/hdr.adf") for root in (site.url, folder))
    assert list(remote.values()) == list(local.values())


def test_a_sidecar_of_unknown_length_is_read(site, folder):
    shutil.copy(folder / "in/plain.tif", folder / "scaled.tif")
    band = '<PAMDataset><PAMRasterBand band="1"><Scale>2</Scale></PAMRasterBand></PAMDataset>'
    (folder / "scaled.tif.aux.xml").write_text(band)
    site.streamed = (".xml",)
    with open_dataset(f"{site.url}/scaled.tif") as dataset:
        assert dataset.scales == (2,)


def probe(opener, name):
    with pytest.raises(FileNotFoundError):
        opener.open(name)
    assert not any([opener.size(name), opener.isfile(name), opener.isdir(name), opener.ls(name)])
    opener.raise_failure()


def test_no_other_name_reaches_a_web_server(site, folder):
    opener = Opener(f"{site.url}/in/plain.tif?{QUERY}")
    with serving(folder) as other:
        beside = [f"{site.url}/{name}" for name in ("all.zip", "in/envi.dat", "in/plain.tif/../envi.dat")]
        for name in ["test", "test/test", "", *beside, f"{other.url}/in/plain.tif"]:
            probe(opener, name)
    assert site.asked == other.asked == []


@pytest.mark.slow
def test_no_other_bucket_is_asked_for(s3, folder, caplog):  # noqa: F811
    s3.client.put_object(Bucket=s3.name, Key="in/plain.tif", Body=(folder / "in/plain.tif").read_bytes())
    url = f"{s3.url}/in/plain.tif"
    with caplog.at_level(logging.INFO, "werkzeug"):
        for name in ["test", "test/test", "other/in/plain.tif", f"{s3.name}/in/envi.dat"]:
            probe(Opener(url), name)
        probe(Opener(s3.url), f"{s3.name}.aux.xml")
        assert_reads(url)
    asked = {unquote(path) for path in re.findall(r"(?:GET|HEAD) (\S+) HTTP", caplog.text)}
    assert f"/{s3.name}/in/plain.tif" in asked
    own = rf"/{s3.name}(/in|/in/plain\.[^/]*|\?.*prefix=(in/(plain\.[^/]*/)?)?(&.*)?)?"
    assert not [path for path in asked if not re.fullmatch(own, path)]


@pytest.mark.parametrize(
    ("path", "name", "is_own"),
    [
        ("lab/dem/hdr.adf", "lab/info/arc.dir", True),
        ("lab/a.tif", "lab/A.TIF.AUX.XML", True),
        ("a.tif", "a.tif.aux.xml", True),
        ("lab/a.tif", "lab/ab.tif", False),
        ("lab/a.tif", "lab/old/a.tif", False),
        ("lab/hdr.adf", "lab.aux.xml", False),
        ("lab/hdr.adf", "info/arc.dir", False),
        ("https://maps.example", "https://maps.example.aux", False),
    ],
)
def test_which_names_are_a_rasters_own(path, name, is_own):
    assert OwnFiles(path).admits(name) is is_own


def test_a_long_vrt_names_its_last_tile_too(site, folder):
    write_vrt(vrt := folder / "long.vrt", "in/plain.tif")
    vrt.write_text(vrt.read_text().replace("<SRS>", " " * 100_000 + "<SRS>"))
    assert_reads(f"{site.url}/long.vrt")


def test_a_vrt_leads_to_no_other_server(site, folder):
    with serving(folder) as other:
        write_vrt(folder / "in/away.vrt", f"../../{other.url.removeprefix('http://')}/in/plain.tif")
        with pytest.raises(InputError, match="leads out of its bucket or server"):
            raster_digests(f"{site.url}/in/away.vrt?{QUERY}")
    assert other.asked == []


@pytest.mark.parametrize("read", [assert_reads, raster_digests])
@pytest.mark.parametrize("source", ["absent.tif", "envi.hdr", "../../plain.tif", "../../../../plain.tif"])
def test_an_error_shows_no_secret(site, folder, source, read):
    write_vrt(folder / "in/broken.vrt", source)
    url = f"{site.url.replace('://', '://ann:pw9@')}/in/broken.vrt?{QUERY}"
    with pytest.raises(InputError) as caught:
        read(url)
    assert not re.search("pw9|x7q|vsiriopener", "".join(traceback.format_exception(caught.value)))
