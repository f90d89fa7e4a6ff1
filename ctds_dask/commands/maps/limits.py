"""The uncertainty of maps, from draws of the coefficients."""

import warnings

import numpy as np

from ctds_dask.commands.maps.draws import draw_coefficients
from ctds_dask.commands.maps.scene import Scene
from ctds_dask.commands.results import Results
from ctds_dask.core.arrays import Floats
from ctds_dask.errors import CtdsError

_TAIL = 0.025


def map_limits(run: Results, scene: Scene, count: int) -> tuple[Floats | None, list[str]]:
    """Each cell's 95 % limits (2, layers, rows, cols), if there can be any, and a note."""
    if not count:
        return None, []
    if (draws := draw_coefficients(run, scene.subject, count)) is None:
        return None, [f"There are no limits: {scene.subject.method} gives no covariance or draws here."]
    maps = np.empty((count, 4, scene.box.rows, scene.box.cols))
    done = failed = 0
    for beta in draws:
        try:
            maps[done] = scene.predict(beta)[1].layers
            done += 1
        except CtdsError as error:
            # The draws that fail are the extreme ones, so limits without many of them would be too narrow.
            failed += 1
            if failed > _TAIL * count:
                return None, [
                    f"There are no limits: the coefficients are so uncertain that over {_TAIL:.1%} of their "
                    f"draws have no map. In one, {error}"
                ]
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        # These order statistics enclose 95 % on average even with few draws; NumPy's default encloses less.
        limits = np.quantile(maps[:done], [_TAIL, 1 - _TAIL], axis=0, method="weibull", overwrite_input=True)
    note = f"The limits are each cell's 2.5 and 97.5 % points over {done:,} draws of the coefficients."
    if scene.subject.switching:
        note += " The behavioural states are held at their estimates."
    if failed:
        note += f" {failed} more were too extreme to map."
    return limits, [note]
