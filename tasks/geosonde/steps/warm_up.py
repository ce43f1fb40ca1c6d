"""Compiling the kernels ahead of their first use, which on a new installation takes about 20 s."""

from contextlib import suppress

import numpy as np

from geosonde.inputs.fitted import load_climatology, load_model
from geosonde.physics import estimation, rtm
from geosonde.physics.constants import LEVELS
from geosonde.physics.indices import compute_indices


def compile_kernels() -> None:
    """Call each kernel once, in the order that the steps need them."""
    with suppress(OSError):  # the cache is not writable just now; the step that needs it will say so
        profiles, one = load_climatology().at(np.zeros(2), 1), np.ones(2)
        rtm.simulate(load_model("Meteosat-10"), profiles, 1000 * one, 300 * one, np.ones(1), one)
        compute_indices(LEVELS[None], profiles[:, 0], profiles[:, 1], 1000 * one)
        plane = np.ones((2, 2), np.float32)
        model = estimation.Linearisation(plane, np.ones((2, 2, 2), np.float32), plane)
        estimation.increment(model, plane, plane, (), plane)
