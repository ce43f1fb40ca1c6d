"""What the heights of clouds and of winds share: measured radiances, and the forecast's on a lattice of the pixels."""

import numpy as np

from geosonde.physics import angles, planck
from geosonde.physics.clear_correction import clear_correction
from geosonde.physics.cloud_mask import CLEAR
from geosonde.physics.constants import Array
from geosonde.physics.fields import box_centre
from geosonde.physics.heights import ROLES, Air
from geosonde.steps.clear_sky import LATTICE
from geosonde.steps.context import Context
from geosonde.steps.radiances import Radiances

_BOX_METRES = 100e3  # the paper's, for the H2O intercept
_TYPICAL = np.array([285.0, 235, 255, 260])  # K, of each role under a clear sky: where its noise is stated
_MODEL_ERROR = 0.2  # K, as in the retrievals


def per_kelvin(bands: Array, temperature: Array) -> Array:
    """Return the radiance that one kelvin is worth."""
    return planck.radiance(bands, temperature + 0.5) - planck.radiance(bands, temperature - 0.5)


def radiance_noise(bands: Array, kelvin: Array) -> Array:
    """Return each role's error of measurement, as a radiance, given its noise."""
    return np.hypot(kelvin, _MODEL_ERROR) * per_kelvin(bands, _TYPICAL)


class CloudView:
    """A slot, as `physics.heights` wants it. Cells of the lattice are numbered row by row."""

    def __init__(self, context: Context, cloud: Array) -> None:
        self._context, self._radiances, self._channels = context, Radiances(context), context.channels(ROLES)
        grid, described = context.scene.grid, context.scene.instrument.channels
        self.bands = context.model.select(self._channels).bands.astype(np.float32)
        self.noise = radiance_noise(self.bands, np.array([described[name].noise for name in self._channels]))
        self.box = LATTICE * max(round(_BOX_METRES / grid.step / LATTICE), 2)  # pixels
        self._ground = [box_centre(values, LATTICE) for values in context.ground]
        shape = self._ground[0].shape
        self._centres = [np.minimum(np.arange(0, size, LATTICE) + LATTICE // 2, size - 1) for size in grid.shape]
        self._pressure, simulated = np.full(shape, np.nan, "f4"), np.full((*shape, len(ROLES)), np.nan, "f4")
        context.in_strips(lambda rows: self._simulate(rows, simulated[rows]), shape[0], 32)

        observed = np.stack([context.observed(role, np.ix_(*self._centres)) for role in ROLES], axis=-1)
        departure = np.where((box_centre(cloud, LATTICE) == CLEAR)[..., None], observed - simulated, np.nan)
        kelvins = clear_correction(np.moveaxis(departure, -1, 0), LATTICE * grid.step)
        worth = per_kelvin(self.bands, simulated)
        radiances = planck.radiance(self.bands, simulated), *(np.moveaxis(each, 0, -1) * worth for each in kelvins)
        self._clear = [values.reshape(-1, len(ROLES)) for values in radiances]

    def measured(self, rows: slice) -> Array:
        """Return the (role, row, column) radiances of some rows."""
        pairs = zip(self.bands, ROLES, strict=True)
        return np.stack([planck.radiance(band, self._context.observed(role, rows)) for band, role in pairs], dtype="f4")

    def cells(self, rows: Array, columns: Array) -> Array:
        """Return the cell that each of some pixels is in."""
        return rows // LATTICE * len(self._pressure[0]) + columns // LATTICE

    def air(self, cells: Array) -> Air:
        """Return the forecast in some cells."""
        latitude, longitude, cover, elevation = (values.ravel()[cells] for values in self._ground)
        columns = self._radiances.columns(np.nan_to_num(latitude), np.nan_to_num(longitude), cover)
        return Air(*columns, self._pressure.ravel()[cells], elevation, *(values[cells] for values in self._clear))

    def _simulate(self, rows: slice, simulated: Array) -> None:
        context, seen = self._context, np.isfinite(self._ground[0][rows])
        latitude, longitude, cover, elevation = (values[rows][seen] for values in self._ground)
        pressure, skin = context.forecast.surface_at(latitude, longitude, cover, elevation)
        chosen = [context.model.channels.index(name) for name in self._channels]
        passed, upwelling, downwelling = self._radiances.at_ground(latitude, longitude, cover, pressure)[..., chosen]
        down, right = np.nonzero(seen)
        zenith = angles.viewing_zenith(latitude, longitude, context.scene.position)
        pixels = self._centres[0][rows][down], self._centres[1][right]
        emissivity = np.stack(context.emissivity(self._channels, pixels, zenith), axis=1)
        leaving = emissivity * planck.radiance(self.bands, skin[:, None]) + (1 - emissivity) * downwelling
        simulated[seen] = planck.brightness_temperature(self.bands, upwelling + passed * leaving)
        self._pressure[rows][seen] = pressure
