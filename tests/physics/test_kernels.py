"""The fast building blocks, against NumPy and SciPy."""

import numpy as np
import pytest
from scipy import ndimage

from geosonde.physics import neighbours
from geosonde.physics.simd import LANES, inlined, load, store


@inlined
def exp_and_log(values, out):
    for first in range(0, len(values), LANES):
        store(out, (0, first), np.exp(load(values, first)))
        store(out, (1, first), np.log(load(out, (0, first))))


@pytest.mark.parametrize("count", [1, 16, 1001])
def test_lanes_give_numpys_exp_and_log_and_stay_within_their_row(count):
    values = np.random.default_rng(0).uniform(-60, 60, count).astype(np.float32)
    exp_and_log(values, out := np.full((3, count), 7, np.float32))
    np.testing.assert_allclose(out[0], np.exp(values.astype(float)), rtol=5e-7)
    np.testing.assert_allclose(out[1], values, rtol=3e-7, atol=5e-7)
    assert (out[2] == 7).all()


@pytest.mark.parametrize("name", ["maximum_filter", "minimum_filter", "uniform_filter"])
@pytest.mark.parametrize("size", [3, 5, 7, 11])
def test_neighbourhoods_are_scipys(name, size):
    for shape in ((23, 40), (2, 9)):
        values = np.random.default_rng(size).normal(size=shape)
        np.testing.assert_allclose(
            getattr(neighbours, name)(values, size), getattr(ndimage, name)(values, size), atol=1e-12
        )
