import numpy as np
import pytest

from ctds_dask.imputation.normals import standard_normals


@pytest.mark.parametrize("bits", [np.random.PCG64, np.random.MT19937])
def test_the_numbers_and_the_rest_of_the_stream_are_numpys(bits):
    ours, numpys = np.random.Generator(bits(3)), np.random.Generator(bits(3))
    for count in (0, 10, 1000, 300_000, 1001):  # Some eighty of these lie in the tail.
        np.testing.assert_allclose(standard_normals(ours, count), numpys.standard_normal(count), rtol=1e-12)
        assert ours.integers(1000, dtype=np.int32) == numpys.integers(1000, dtype=np.int32)
    assert ours.random() == numpys.random()
