"""The cluster file: which kind of cluster to use, and its settings."""

import importlib.util
import os
import re
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BaseModel, Field, field_validator, model_validator

from ctds_dask.config.validation import validate
from ctds_dask.config.yaml_files import read_yaml
from ctds_dask.core.settings import Duration, Settings
from ctds_dask.errors import InputError, suggest
from ctds_dask.storage.paths import absolute, folder_of, is_local, resolve_path

ADDRESS = re.compile(r"((tcp|tls)://)?[-\w.\[\]:]+:\d+")


def _check_memory(text: str) -> str:
    if not re.fullmatch(r"[1-9]\d*(\.\d+)? ?[MGT]i?B", text):
        raise ValueError(f'"{text}" is not an amount of memory, such as 4GB or 512MiB')
    return text


def _check_line(text: str) -> str:
    if not text.isprintable():
        raise ValueError(f"{text!r} goes into a job's header, so it must be one line")
    return text


def _check_interface(text: str) -> str:
    if not re.fullmatch(r"[\w.:@-]+", text):
        raise ValueError(f'"{text}" is not the name of a network interface, such as ib0')
    return text


_Line = Annotated[str, AfterValidator(_check_line)]


class _Cluster(Settings):
    format_version: Literal[1] = 1
    wait: Duration = 0.25
    """How long work may wait with no worker at all before the run gives up."""


class Workers(Settings):
    """The bounds of adaptive scaling."""

    min: int = Field(1, ge=0)
    max: int = Field(10, ge=1)

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.min > self.max:
            raise ValueError(f"min ({self.min}) is above max ({self.max})")
        return self


class JobQueue(_Cluster):
    """Workers as batch jobs, one process in each."""

    kind: Literal["slurm", "pbs", "sge", "lsf"]
    workers: Workers = Workers()
    cores: int = Field(1, ge=1)
    memory: Annotated[str, AfterValidator(_check_memory)] = "4GB"
    walltime: Duration = 1.0
    lifetime: Duration | None = None
    wait: Duration = 24.0
    queue: _Line | None = None
    account: _Line | None = None
    interface: Annotated[str, AfterValidator(_check_interface)] | None = None
    python: str | None = None
    directives: tuple[str, ...] = ()
    setup: tuple[str, ...] = ()
    logs: str | None = None

    @property
    def lifetime_seconds(self) -> float:
        return 3600 * (self.lifetime or 0.9 * self.walltime)

    @model_validator(mode="after")
    def _retires_in_time(self) -> Self:
        if self.lifetime and self.lifetime > 0.9 * self.walltime:
            raise ValueError("lifetime must be at most 90 % of walltime, so that workers retire in time")
        return self


class Gateway(_Cluster):
    kind: Literal["gateway"]
    workers: Workers = Workers()
    address: str | None = None
    options: dict[str, Any] = Field(default_factory=dict)

    @field_validator("options")
    @classmethod
    def _typed(cls, options: dict[str, Any]) -> dict[str, Any]:
        """The YAML reader leaves these as text, and only the gateway knows the options' types."""

        def typed(value: Any) -> Any:
            if value in ("true", "false"):
                return value == "true"
            return float(value) if isinstance(value, str) and re.fullmatch(r"\d+\.\d+", value) else value

        return {name: typed(value) for name, value in options.items()}


class Kubernetes(_Cluster):
    kind: Literal["kubernetes"]
    workers: Workers = Workers()
    manifest: str
    namespace: str | None = None


class Tls(Settings):
    ca: str
    cert: str
    key: str


class Scheduler(_Cluster):
    """A scheduler that is already running."""

    kind: Literal["scheduler"]
    address: str
    tls: Tls | None = None

    @field_validator("address")
    @classmethod
    def _filled_in(cls, given: str) -> str:
        address = os.path.expandvars(given)  # noqa: TID251  (an address, not a path)
        if "$" in address:
            raise ValueError(f"{given} names an environment variable that is not set")
        if not ADDRESS.fullmatch(address):
            raise ValueError(f'"{address}" is not an address such as tls://host:8786')
        return address

    @model_validator(mode="after")
    def _encrypted_as_asked(self) -> Self:
        if self.tls and not self.address.startswith("tls://"):
            raise ValueError(f"`tls` is given, so the address must start with tls://, unlike {self.address}")
        return self


ClusterFile = JobQueue | Gateway | Kubernetes | Scheduler

_KINDS: dict[str, Any] = dict.fromkeys(("slurm", "pbs", "sge", "lsf"), JobQueue)
_KINDS |= {"gateway": Gateway, "kubernetes": Kubernetes, "scheduler": Scheduler}
_EXTRAS: dict[type[BaseModel], tuple[str, ...]] = {
    JobQueue: ("hpc", "dask_jobqueue", "cryptography"),
    Gateway: ("gateway", "dask_gateway"),
    Kubernetes: ("kubernetes", "kr8s"),
}


def load_cluster(path: str) -> ClusterFile:
    """A validated cluster file whose paths are absolute and whose back end is installed."""
    url = resolve_path(path, os.getcwd())
    content, folder = read_yaml(url), folder_of(url)
    if (kind := str(content.get("kind") or "")) not in _KINDS:
        problem = f'"{kind}" is not a kind of cluster' if kind else "this key is required"
        raise InputError(f"{url}: kind: {problem}. {suggest(kind, _KINDS)}")
    cluster: ClusterFile = validate(_KINDS[kind], content, url)
    extra, *modules = _EXTRAS.get(type(cluster), ("",))
    if not all(map(importlib.util.find_spec, modules)):
        raise InputError(f"{url}: `kind: {kind}` needs an extra. Run: pip install 'ctds-dask[{extra}]'")

    def file(key: str, name: str) -> str:
        if not Path(found := resolve_path(name, folder)).is_file():
            raise InputError(f"{url}: {key}: there is no file {found}.")
        return found

    paths: dict[str, Any] = {}
    if isinstance(cluster, JobQueue):
        paths["logs"] = resolve_path(cluster.logs, folder) if cluster.logs else absolute("ctds-logs")
        if "\n" in paths["logs"] or not is_local(
            paths["logs"]
        ):  # Dask takes a key's path with a line break for the key.
            raise InputError(
                f"{url}: logs: {paths['logs']!r} cannot serve. Name a plain folder that the nodes see."
            )
    elif isinstance(cluster, Kubernetes):
        paths["manifest"] = file("manifest", cluster.manifest)
    elif isinstance(cluster, Scheduler) and cluster.tls:
        paths["tls"] = Tls(**{key: file(f"tls.{key}", name) for key, name in cluster.tls})
    return cluster.model_copy(update=paths)
