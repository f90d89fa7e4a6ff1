"""The public surface is exactly what `surface.txt` lists, one fact to a line."""

import dataclasses
import inspect
import json
import typing
from pathlib import Path

import pandas as pd
import pytest
import typer
import yaml
from pydantic import BaseModel

import ctds_dask
from ctds_dask.cli import app
from ctds_dask.commands.delayed.steps import Reduction
from ctds_dask.compute.cluster_file import ClusterFile
from ctds_dask.study.scenario import Scenario
from ctds_dask.study.schema import Catalog, MethodName, Study
from tests.commands.predictions.support import in_metres
from tests.support import CRS, make_fixes, resting_fixes, write_study

LISTED = [
    line
    for line in Path(__file__).with_name("surface.txt").read_text(encoding="utf-8").splitlines()
    if line and not line.startswith("#")
]


def extends(new, old):
    """Whether `new` only adds columns at the end of a CSV, or keywords with defaults at the end of a signature."""
    if old.startswith("csv"):
        return new.startswith(f"{old}, ")
    added = new.removeprefix(f"{old[:-1]}, ")
    return old.endswith(")") and added != new and all("=" in one for one in added.split(", "))


def assert_listed(found, *sections):
    found, listed = set(found), {line for line in LISTED if line.split()[0] in sections}
    gone = [old for old in sorted(listed - found) if not any(extends(new, old) for new in found)]
    faults = [f"gone or changed, which breaks users: {line}" for line in gone]
    faults += [f"new; if it is meant to last, add to surface.txt: {line}" for line in sorted(found - listed)]
    assert not faults, "\n".join(faults)


def signature(function):
    """Names, order and defaults, without the annotations."""
    given = [p for name, p in inspect.signature(function).parameters.items() if name != "self"]
    return inspect.Signature([p.replace(annotation=p.empty) for p in given])


def members(cls, instance=None):
    name = f"python {cls.__name__}"
    ours = [base for base in cls.__mro__ if base.__module__.startswith("ctds_dask")]
    names = {key for base in ours for key in vars(base)} | set(vars(instance) if instance else ())
    names |= set(getattr(cls, "model_fields", ())) | set(getattr(cls, "__dataclass_fields__", ()))
    for key in names:
        if not key.startswith(("_", "model_")):
            member = getattr(cls, key, None)
            yield f"{name}.{key}{signature(member) if inspect.isfunction(member) else ''}"


def python_lines(results, stages):
    yield from members(Reduction)
    for name in ctds_dask.__all__:
        thing = getattr(ctds_dask, name)
        if inspect.isfunction(thing):
            yield f"python {name}{signature(thing)}"
            if dataclasses.is_dataclass(returned := thing.__annotations__["return"]):
                yield from members(returned)
        elif inspect.ismodule(thing):
            yield from (f"python {name}.{key}{signature(getattr(thing, key))}" for key in thing.__all__)
        else:
            built_by_users = thing in (ctds_dask.Stages, ctds_dask.Needs)
            yield f"python {name}{signature(thing) if built_by_users else ''}"
            yield from members(thing, {"Results": results, "Stages": stages}.get(name))


def command_lines(command, name="ctds"):
    arguments = [p for p in command.params if p.param_type_name == "argument"]
    words = [p.name.upper() + "..." * (p.nargs == -1) + "?" * (not p.required) for p in arguments]
    yield " ".join(["command", name, *words])
    for option in (p for p in command.params if p not in arguments):
        default = "" if option.default is None or option.is_flag else f" = {option.default}"
        value = " VALUE" * (not option.is_flag) + "..." * option.multiple + " (required)" * option.required
        yield from (f"command {name} {flag}{value}{default}" for flag in option.opts + option.secondary_opts)
    for key, inner in getattr(command, "commands", {}).items():
        yield from command_lines(inner, f"{name} {key}")


def leaves(annotation):
    """The classes and the literal values in a type."""
    origin, inner = typing.get_origin(annotation), typing.get_args(annotation)
    if origin is typing.Literal:
        yield from inner
    elif origin is None:
        yield annotation
    else:
        for one in inner[:1] if origin is typing.Annotated else inner:
            yield from leaves(one)


def key_lines(model, prefix):
    for name, field in model.model_fields.items():
        key, parts = field.alias or name, list(leaves(field.annotation))
        yield f"{prefix}{key}" + " (required)" * field.is_required()
        yield from (f"{prefix}{key}: {part}" for part in parts if isinstance(part, str))
        for part in parts:
            if inspect.isclass(part) and issubclass(part, BaseModel) and part is not Catalog:
                tag = f"[{part.model_fields['model'].default}]" if "model" in part.model_fields else ""
                if not (issubclass(part, ctds_dask.Driver) and issubclass(model, ctds_dask.Driver)):
                    yield from key_lines(part, f"{prefix}{key}{tag}.")


def settings_lines():
    yield from key_lines(Study, "study ")
    yield from key_lines(Catalog, "catalog ")
    yield from (f"scenario {key}" for key in Scenario.model_fields)
    for model in typing.get_args(ClusterFile):
        yield from key_lines(model, f"cluster [{next(leaves(model.model_fields['kind'].annotation))}] ")
    shared = tuple(ctds_dask.Driver.model_fields)
    for kind, model in ctds_dask.Driver.kinds.items():
        if model._built_in():
            yield f"driver {kind}"
            lines = key_lines(model, "")
            yield from (f"driver {kind}.{line}" for line in lines if not line.startswith(shared))


def make_runs(folder):
    """Between them they write every table: one has every method, one traits, a curve and a calibration, and one
    behavioural states and a placebo trial.
    """
    cover, quietly = {"kind": "location", "raster": "cover"}, {"cluster": "sync", "progress": False}
    small = {"lasso": {"folds": 3, "penalties": 3}, "bayes": {"draws": 40}}
    every = write_study(folder / "a", drivers={"cover": cover}, methods=list(leaves(MethodName)), **small)
    traits = write_study(
        folder / "b",
        make_fixes("abcd"),
        drivers={"cover": cover | {"shape": "quadratic", "varying": {"period": "24h", "knots": "6h"}}},
        population={"traits": "who", "moderators": ["age"]},
    )
    catalog = yaml.safe_load((folder / "b/catalog.yaml").read_text()) | {
        "tables": {"who": {"path": "who.csv"}}
    }
    (folder / "b/catalog.yaml").write_text(yaml.safe_dump(catalog))
    (folder / "b/who.csv").write_text("animal,age\na,2\nb,5\nc,7\nd,3\n")
    resting = write_study(
        folder / "c",
        resting_fixes("a", 100),
        drivers={"cover": cover},
        grid={"resolution": 200},
        imputation={"model": "ctds", "draws": 2},
        exact={"states": 2, "rhythm": {"period": "24h", "knots": "12h"}},
    )
    return [
        ctds_dask.calibrate(resting, folder / "c/out", placebo=1, **quietly),
        ctds_dask.run(every, folder / "a/out", **quietly),
        ctds_dask.calibrate(traits, folder / "b/out", method="rubin", replicates=2, **quietly),
    ], ctds_dask.Stages(every)


def output_lines(runs):
    for results in runs:
        for file in map(Path, results.manifest["files"]):
            if file.suffix == ".csv":
                yield f"csv {file}: {', '.join(pd.read_csv(results.out / file).columns)}"
            elif file.suffix == ".parquet":
                yield from (f"table {file.stem}.{column}" for column in results.table(file.stem))
        yield from (f"manifest {key}" for key in results.manifest)
        yield from (f"status {key}" for key in ctds_dask.status(results.out))
    design = pd.read_parquet(Path(runs[0].out, "design"))
    yield from (f"table design.{column}" for column in design if column not in runs[0].terms)


def comparison_lines(folder):
    study = write_study(
        folder, make_fixes("a", 40), drivers={"cover": {"kind": "location", "raster": "cover"}}
    )
    ctds_dask.compare(study, folder / "out", folds=2, cluster="sync", progress=False)
    for file in sorted((folder / "out").glob("*.csv")):
        yield f"csv {file.name}: {', '.join(pd.read_csv(file).columns)}"
    yield from (f"comparison {key}" for key in json.loads((folder / "out/comparison.json").read_text()))


def prediction_lines(run):
    west, east = in_metres("POINT (37 40)"), in_metres("POINT (43 40)")
    asked = {"crs": CRS, "cluster": "sync", "progress": False}
    for found in (
        ctds_dask.connect(run, west, east, along=in_metres("LINESTRING (40 0, 40 80)"), **asked),
        ctds_dask.forecast(run, origin=west, after="1h", areas=east, **asked),
        ctds_dask.ranges(run, regions=east, **asked),
    ):
        yield from (f"csv {name}.csv: {', '.join(table.columns)}" for name, table in found.tables.items())


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    return make_runs(tmp_path_factory.mktemp("surface"))


def test_commands_and_flags():
    assert_listed(command_lines(typer.main.get_command(app)), "command")


def test_keys_and_driver_kinds():
    assert_listed(settings_lines(), "study", "catalog", "scenario", "cluster", "driver")


@pytest.mark.slow
def test_python_names_and_outputs(made, tmp_path):
    runs, stages = made
    fresh = ctds_dask.open_results(runs[1].out)
    found = [*python_lines(fresh, stages), *output_lines(runs), *comparison_lines(tmp_path)]
    found += prediction_lines(fresh)
    assert_listed(found, "python", "csv", "table", "manifest", "status", "comparison")


def test_an_addition_and_a_removal_both_fail():
    commands = [line for line in LISTED if line.startswith("command")]
    for found, message in ((commands[1:], "gone"), ([*commands, "command ctds fly"], "new")):
        with pytest.raises(AssertionError, match=message):
            assert_listed(found, "command")


def test_only_additions_at_the_end_extend_a_line():
    assert extends("csv a.csv: x, y, z", "csv a.csv: x, y")
    assert not extends("csv a.csv: x, z, y", "csv a.csv: x, y")
    assert extends("python f(a, *, b=1, c=None)", "python f(a, *, b=1)")
    assert not extends("python f(a, *, b=1, c)", "python f(a, *, b=1)")
    assert not extends("python f(a, *, b=2)", "python f(a, *, b=1)")
