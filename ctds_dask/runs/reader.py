"""A finished run, read from its folder."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from ctds_dask.core.formats import tally_text
from ctds_dask.design.terms import INTERCEPT
from ctds_dask.errors import CtdsError, InputError, suggest
from ctds_dask.redaction import redact_url
from ctds_dask.runs import design_files
from ctds_dask.runs.columns import (
    ANIMAL_COLUMNS,
    CURVE_COLUMNS,
    ESTIMATE_COLUMNS,
    RESPONSE_COLUMNS,
    USE_COLUMNS,
    conform,
)
from ctds_dask.runs.folder import RunFolder
from ctds_dask.runs.posterior_files import decode_posterior, posterior_folder
from ctds_dask.runs.publish import read_published, table_name
from ctds_dask.storage.paths import stem_of

if TYPE_CHECKING:
    import dask.dataframe as dd
    import xarray as xr
    from statsmodels.genmod.generalized_linear_model import GLMResultsWrapper

T = TypeVar("T")


def parse_table(data: bytes) -> pd.DataFrame:
    return pq.ParquetFile(pa.BufferReader(data)).read().to_pandas()


def _read_design(
    folder: RunFolder, animal: str, parts: Sequence[dict[str, Any]], columns: Sequence[str] | None = None
) -> pd.DataFrame:
    """`parts` are as the manifest lists them."""
    try:
        return design_files.read_rows(folder, {part["file"]: part.get("sha256") for part in parts}, columns)
    except CtdsError:
        raise
    except (OSError, pa.ArrowInvalid) as error:
        raise CtdsError(
            f"the design of {animal} cannot be read ({error}). If a later run has replaced the results, open "
            "them again. Otherwise run the study again, which makes it anew."
        ) from error


def _read_partition(
    animal: str, part: dict[str, Any], *, folder: RunFolder, columns: list[str]
) -> pd.DataFrame:
    """Dask passes the `columns` that a query needs. Were there a default, it would not say when that is none."""
    return _read_design(folder, animal, [part], columns or ["z"])[columns]  # One is needed to count the rows.


class RunReader:
    """The tables, design, rasters and draws of the run that a manifest describes."""

    def __init__(self, folder: RunFolder, manifest: dict[str, Any]) -> None:
        self._folder = folder
        self.out = folder.url
        self.manifest = manifest
        self.estimates = conform(self.table("estimates"), ESTIMATE_COLUMNS)
        self.animals = conform(self.table("animals"), ANIMAL_COLUMNS)

    def __repr__(self) -> str:
        counts = tally_text(self.animals["status"])
        methods = ", ".join(self.manifest["study"]["methods"])
        return f"<Results in {redact_url(self.out)}: animals {counts}; methods {methods}>"

    @property
    def warnings(self) -> list[str]:
        """What should change a reader's trust in the estimates."""
        return self.manifest["warnings"]

    @property
    def terms(self) -> list[str]:
        """The names of the coefficients, the intercept first."""
        return [INTERCEPT, *(term["name"] for term in self.manifest["terms"])]

    @cached_property
    def curves(self) -> pd.DataFrame:
        """The rows of `curves.csv`. Each is a β(t), `at` hours into its period or into the study."""
        return conform(self.table("curves"), CURVE_COLUMNS)

    @cached_property
    def responses(self) -> pd.DataFrame:
        """The rows of `responses.csv`: each curved response `at` an amount. Empty if no driver has a `shape`."""
        return conform(self._table_if_any("responses"), RESPONSE_COLUMNS)

    @cached_property
    def relative_use(self) -> pd.DataFrame:
        """The rows of `relative_use.csv`. Empty if no driver responds to a raster's value or a distance."""
        return conform(self._table_if_any("relative_use"), USE_COLUMNS)

    def _table_if_any(self, name: str) -> pd.DataFrame:
        return self.table(name) if table_name(name) in self.manifest["files"] else pd.DataFrame()

    def table(self, name: str) -> pd.DataFrame:
        """One of the run's tables, such as `fits`, `movement`, `dropped`, `lasso_paths` or `lasso_cv`."""
        files = self.manifest["files"]
        if table_name(name) not in files:
            tables = [stem_of(f) for f in files if f.startswith("tables/")]
            raise InputError(f'this run has no table "{name}". {suggest(name, tables)}')
        return self._read(table_name(name), parse_table)

    def posterior(self, method: str | None = None) -> "xr.Dataset":
        """The draws of `bayes` or `bayes_lasso`: `beta` (chain, draw, animal, term), which ArviZ takes as it is.

        With a population, `bayes` adds `population_mean` and `between_sd` (chain, draw, term).
        `method` may be left out if the run has only one of them.
        """
        files = self.manifest["files"]
        drawn = [m for m in self.manifest["study"]["methods"] if f"{posterior_folder(m)}zarr.json" in files]
        if not drawn:
            raise InputError("this run has no draws. Add `bayes` or `bayes_lasso` to the study's `methods`.")
        if method is None and len(drawn) > 1:
            raise InputError(f"this run has draws of {' and '.join(drawn)}. Name one as `method`.")
        if method is not None and method not in drawn:
            raise InputError(f'this run has no draws of "{method}". {suggest(method, drawn)}')
        prefix = posterior_folder(method or drawn[0])
        stored = {f.removeprefix(prefix): self._read(f, bytes) for f in files if f.startswith(prefix)}
        return decode_posterior(stored)

    def _read(self, name: str, parse: Callable[[bytes], T]) -> T:
        return read_published(self._folder, self.manifest, name, parse)

    @cached_property
    def imputations(self) -> "xr.Dataset":
        """Each imputation's GLM in xarray, with `estimate` and `se` (animal, imputation, term), and `covariance`."""
        import xarray as xr

        fits, terms = self.table("fits"), self.terms
        animals = fits["animal"].unique().tolist()
        shape, dims = (len(animals), -1, len(terms)), ("animal", "imputation", "term")
        variables = {name: (dims, fits[name].to_numpy().reshape(shape)) for name in ("estimate", "se")}
        covariance = np.stack(fits["covariance"].tolist()).reshape(*shape, len(terms))
        coords = {
            "animal": animals,
            "imputation": np.arange(covariance.shape[1]),
            "term": terms,
            "other_term": terms,
        }
        return xr.Dataset({**variables, "covariance": ((*dims, "other_term"), covariance)}, coords)

    @cached_property
    def landscape(self) -> "xr.Dataset":
        """The rasters on the analysis grid, read lazily. One in time has the dimension `NAME_time` too."""
        import xarray as xr

        from ctds_dask.landscape.layers.zarr_reader import open_layer, open_slices

        def read(name: str, layer: dict[str, Any]) -> "xr.DataArray":
            if "slices" not in layer:
                return open_layer(self._folder.url_of(layer["store"]))
            return open_slices(
                name, [s | {"store": self._folder.url_of(s["store"])} for s in layer["slices"]]
            )

        return xr.Dataset({name: read(name, layer) for name, layer in self.manifest["landscape"].items()})

    def design(self, animal: str, imputation: int | None = None) -> pd.DataFrame:
        """An animal's Poisson rows: those of one imputation, counted from 0, or of all."""
        stored, animal = self.manifest["design"], str(animal)
        if animal not in stored:
            raise InputError(f'this run has no design for "{animal}". {suggest(animal, stored)}')
        parts = [p for p in stored[animal] if imputation is None or p["first"] <= imputation <= p["last"]]
        if not parts:
            raise InputError(
                f"there is no imputation {imputation}: they run from 0 to {stored[animal][-1]['last']}."
            )
        rows = _read_design(self._folder, animal, parts)
        return rows if imputation is None else rows[rows["imputation"] == imputation].reset_index(drop=True)

    def stacked_design(self) -> "dd.DataFrame":
        """The Poisson rows of every animal and imputation as a lazy Dask DataFrame, with a partition for each file.

        It has the columns of `design`. Only those that a query uses are read.
        """
        import dask.dataframe as dd

        stored = [(animal, part) for animal, parts in self.manifest["design"].items() for part in parts]
        animals, parts = map(list, zip(*stored, strict=True))
        empty = _read_design(self._folder, animals[0], parts[:1]).head(0).copy()
        return dd.from_map(_read_partition, animals, parts, folder=self._folder, meta=empty, label="design")

    def glm(self, animal: str, imputation: int = 0) -> "GLMResultsWrapper":
        """One imputation as a fitted statsmodels GLM: Poisson, with offset log τ.

        Columns that are zero all along the path are left out. statsmodels gives numbers even for collinear
        or separated terms: `table("fits")` names those.
        """
        import statsmodels.api as sm

        rows = self.design(animal, imputation).assign(**{INTERCEPT: 1.0})
        state, speed = design_files.state_columns(self.terms)
        if state in rows:  # Drivers act on the moving states alone, each at its own speed.
            rows = rows.assign(tau=rows["tau"] * rows[speed])[rows[state] > 0]
        x = rows[self.terms].astype(float)
        model = sm.GLM(
            rows["z"].astype(float), x.loc[:, x.any()], sm.families.Poisson(), offset=np.log(rows["tau"])
        )
        return model.fit(tol=1e-12)
