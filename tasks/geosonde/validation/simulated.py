"""Scenes made from a model field that the training never read, with the teacher's radiances."""

import tempfile
from pathlib import Path

import numpy as np

from geosonde.inputs.forecast import Background
from geosonde.inputs.terrain import Terrain
from geosonde.physics import derived
from geosonde.physics.constants import LEVELS, Array
from geosonde.physics.emissivity import SEA
from geosonde.settings import Settings
from geosonde.steps.context import coefficients_for
from geosonde.steps.sounders import GiiSounder, IshaiSounder
from geosonde.training import cases, profiles, teacher
from geosonde.training.crtm_files import read_teacher
from geosonde.validation.report import Report
from geosonde.validation.scores import ZENITH_BANDS, Matches

SEED = 7
MAX_ZENITH = 65.0  # of the pooled figures; further out the teacher itself is about 1 K off


def validate_simulated(
    sources: Path, field: Path | None, platform: str, count: int, settings: Settings, ozone_errors: bool = False
) -> Report:
    """Return both methods' results on `count` clear fields, drawn from a GRIB file's first step."""
    path, random = field or sources / "nwp/forecasts" / profiles.HELD_OUT_FORECAST, np.random.default_rng(SEED)
    odps = read_teacher(sources, platform)
    with tempfile.TemporaryDirectory() as work:
        truth = cases.read_fields(path, settings, Path(work))[0]
        drawn = cases.displaced(truth, cases.draw_places(truth, Terrain(), count, ZENITH_BANDS[-1][1], random), random)
    if ozone_errors:
        drawn = cases.with_ozone_errors(drawn, random)

    def radiances(columns: Background, emissivity: Array, zenith: Array) -> Array:
        return teacher.simulate_levels(odps, LEVELS, columns.profiles.astype(float), *columns[1:], emissivity, zenith)

    observed, true = cases.observe(drawn, platform, radiances, random), derived.derive(*drawn.truth)
    files = coefficients_for(platform, settings)
    sounders = {"GII": GiiSounder(settings, files), "iSHAI": IshaiSounder(settings, files, files.ishai)}
    where = drawn.places.cover != SEA, drawn.places.zenith
    methods = {
        name: Matches(cases.retrieve_all(drawn, observed, each), true, *where) for name, each in sounders.items()
    }
    notes = [
        "SIMULATED. These figures cannot be ranked against iSHAI's published ones, which used real radiances. There is "
        "no cloud, aerosol or calibration bias here, and real errors will be larger.",
        f"The truth is {len(where[1]):,} columns of {path.name}. The forecast is the same field, displaced by "
        f"{cases.DISPLACEMENT[0]:g} to {cases.DISPLACEMENT[1]:g} km, with errors in skin temperature"
        f"{' and of about 3 % in ozone' * ozone_errors}. Radiances are "
        f"CRTM's for {platform}, not the fast model's, with errors in emissivity and the noise of "
        f"{cases.PIXELS} pixels.",
        f"Coefficients: {files.model.name}, {files.errors.name}, {files.ishai.name}.",
        f"Tables pool zenith angles up to {MAX_ZENITH:g}°. Beyond that the radiances themselves are about 1 K off.",
    ]
    if path.name in profiles.FITTED_FORECASTS:
        notes.insert(1, f"NOT HELD OUT: the shipped coefficients were fitted to {path.name}.")
    return Report("Validation on simulated scenes", notes, methods, MAX_ZENITH, simulated=True)
