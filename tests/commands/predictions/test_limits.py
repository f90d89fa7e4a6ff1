import numpy as np
import pytest

from ctds_dask.commands.maps.limits import Limits
from ctds_dask.commands.maps.output import file_names
from ctds_dask.errors import InputError


@pytest.mark.parametrize(("count", "failed"), [(20, 0), (39, 0), (40, 1), (79, 0), (333, 8)])
def test_the_kept_tails_give_the_quantiles_of_all_the_draws(count, failed):
    draws, limits = np.random.default_rng(count).normal(size=(count - failed, 3, 4)), Limits(count)
    draws[:, 0, :3] = np.nan, np.inf, -np.inf
    for answer in [*({("", "x"): one} for one in draws), *[InputError("no")] * failed]:
        limits.add(answer)
    found = limits.around({("", "x"): draws[0]})["", "x"].limits
    np.testing.assert_allclose(
        found[:, 1:], np.quantile(draws[:, 1:], [0.025, 0.975], axis=0, method="weibull")
    )
    np.testing.assert_array_equal(found[:, 0, :3], [[np.nan, np.inf, -np.inf]] * 2)


def test_too_many_failed_draws_leave_no_limits():
    limits = Limits(40)
    for answer in [{("", "x"): np.zeros(1)}] * 38 + [InputError("it was too steep.")] * 2:
        limits.add(answer)
    assert limits.around({("", "x"): np.zeros(1)})["", "x"].limits is None
    assert "too steep" in limits.notes()[0]


def test_no_two_names_share_a_file():
    assert file_names(["a/b", "A b", "../a", "a_b_2", "Süd"]) == ["a_b", "A_b_2", "_a", "a_b_2_4", "Süd"]
