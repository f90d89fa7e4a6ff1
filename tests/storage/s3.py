"""An S3 server (moto) on loopback. Import both fixtures, `s3` and `s3_server`, into a test module."""

import logging
import os
import uuid
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pytest


@dataclass(frozen=True)
class Bucket:
    """`url` is s3://NAME, and `client` is boto3's, which shares no code with the product's storage."""

    name: str
    url: str
    endpoint: str
    client: Any

    def upload(self, folder: Path, prefix: str) -> str:
        for file in filter(Path.is_file, folder.rglob("*")):
            key = f"{prefix}/{file.relative_to(folder)}"
            self.client.put_object(Bucket=self.name, Key=key, Body=file.read_bytes())
        return f"{self.url}/{prefix}"

    def download(self, prefix: str) -> dict[str, bytes]:
        pages = self.client.get_paginator("list_objects_v2").paginate(Bucket=self.name, Prefix=prefix)
        keys = [item["Key"] for page in pages for item in page.get("Contents", [])]
        return {key: self.client.get_object(Bucket=self.name, Key=key)["Body"].read() for key in keys}


def forget_clients():
    """s3fs keeps a client, with its endpoint and credentials, for the life of the process."""
    import s3fs

    s3fs.S3FileSystem.clear_instance_cache()


@pytest.fixture(scope="module")
def s3_server():
    from moto.server import ThreadedMotoServer

    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    yield f"http://127.0.0.1:{server.get_host_and_port()[1]}"
    server.stop()


def isolate_s3(monkeypatch, endpoint):
    """This process, and those that it starts, reach no S3 but `endpoint`."""
    for name in list(os.environ):
        if name.startswith(("AWS_", "FSSPEC_")) or name.lower().endswith("_proxy"):
            monkeypatch.delenv(name)
    settings = {
        "AWS_ENDPOINT_URL": endpoint,
        "AWS_ACCESS_KEY_ID": "dummy-key-id",
        "AWS_SECRET_ACCESS_KEY": "dummy-secret-key",
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_CONFIG_FILE": os.devnull,
        "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
        "BOTO_CONFIG": os.devnull,
        "AWS_MAX_ATTEMPTS": "1",
        # GDAL reads through fsspec. Should it ever ask by itself, it asks the same server.
        "AWS_S3_ENDPOINT": endpoint.removeprefix("http://"),
        "AWS_HTTPS": "NO",
        "AWS_VIRTUAL_HOSTING": "FALSE",
    }
    for name, value in settings.items():
        monkeypatch.setenv(name, value)


@pytest.fixture
def s3(s3_server, monkeypatch):
    """A new bucket."""
    import boto3

    isolate_s3(monkeypatch, s3_server)
    forget_clients()
    name, client = f"ctds-{uuid.uuid4().hex[:12]}", boto3.Session().client("s3")
    client.create_bucket(Bucket=name)
    yield Bucket(name, f"s3://{name}", s3_server, client)
    forget_clients()
