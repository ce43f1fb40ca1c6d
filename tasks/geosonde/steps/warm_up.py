"""Compiling the kernels ahead of their first use, which on a new installation takes about half a minute."""

from contextlib import suppress

import numpy as np

from geosonde.inputs.fitted import Coefficients, load_climatology
from geosonde.inputs.forecast import Background
from geosonde.physics.emissivity import SEA, Mixture
from geosonde.settings import Settings
from geosonde.steps.sounders import GiiSounder, Sample


def compile_kernels() -> None:
    """Retrieve two made-up fields, which calls each kernel in the order that the steps need them."""
    with suppress(OSError):  # the cache is not writable just now; the step that needs it will say so
        sounder, one = GiiSounder(Settings(), Coefficients("Meteosat-10")), np.ones(2, np.float32)
        background = Background(load_climatology().at(np.zeros(2), 1), 1000 * one, 300 * one)
        ground = Mixture(sounder.emissivities.at(np.full(2, SEA), one), one, 0 * one)
        sounder.retrieve(
            Sample(np.full((len(sounder.roles), 2), 270, np.float32), background, one, one, one, ground, one)
        )
