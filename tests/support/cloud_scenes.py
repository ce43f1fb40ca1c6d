"""Clouds of known height in real model columns, with the teacher's radiances, noise and a displaced forecast.

Each column is a box of its own. Half the cirrus boxes vary from clear to thick, and half are an unbroken sheet.
Run as a module, it prints the figures of docs/figures.md.
"""

import tempfile
from pathlib import Path

import numpy as np

from geosonde.inputs.fitted import load_emissivities, load_model
from geosonde.inputs.instrument import load_instrument
from geosonde.inputs.terrain import Terrain
from geosonde.physics import heights, planck, rtm, thermo
from geosonde.physics.clear_correction import clear_correction
from geosonde.physics.constants import LEVELS
from geosonde.physics.vertical import value_at
from geosonde.settings import Settings
from geosonde.steps.cloud_view import per_kelvin, radiance_noise
from geosonde.steps.radiances import run_model
from geosonde.training import cases, teacher
from geosonde.training.crtm_files import read_teacher
from tests.support.data import real

SIDE = 16
# hPa. Tops are also kept under the tropopause and 50 hPa above the ground.
KINDS = {"opaque": (150, 700), "low": (700, 950), "broken cirrus": (150, 450), "cirrus sheet": (150, 450)}


def score(forecast="gfs_2p5_2011100800_f072.grib2", count=600, absorption=(1, 1, 1, 1), seed=3):
    """Return, for each kind, the rms error (hPa) of the chosen method and of the window's, and each method's share."""
    random, instrument = np.random.default_rng(seed), load_instrument("seviri")
    names = tuple(map(instrument.channel_for, heights.ROLES))
    model, noise = load_model("Meteosat-10").select(names), np.array([instrument.channels[n].noise for n in names])
    odps = read_teacher(real(), "Meteosat-10").select([instrument.thermal.index(name) for name in names])
    with tempfile.TemporaryDirectory() as work:
        field = cases.read_fields(real(f"nwp/forecasts/{forecast}"), Settings(), Path(work))[0]
        drawn = cases.displaced(field, cases.draw_places(field, Terrain(), count, 65, random), random)
    (*_, cover, elevation, zenith), truth, guess = drawn
    emissivity = load_emissivities("Meteosat-10", names).at(cover, zenith)

    def taught(*ground):
        return planck.radiance(
            model.bands, teacher.simulate_levels(odps, LEVELS, truth.profiles.astype(float), *ground, zenith)
        )

    clear = taught(*truth[1:], np.minimum(emissivity + random.normal(0, 0.005, emissivity.shape), 1))
    simulated = rtm.simulate(model, *guess, emissivity, zenith).brightness_temperature
    overcast = run_model(model, guess.profiles, np.full(len(zenith), LEVELS[-1]), guess[2], zenith)[1].overcast
    columns = overcast, guess.profiles[:, 0], thermo.virtual_temperature(guess.profiles[:, 0], guess.profiles[:, 1])
    lapse = np.diff(truth.profiles[:, 0], axis=1) / np.diff(np.log(LEVELS)) / 7  # K a km, roughly
    tropopause = LEVELS[np.where((lapse < 2) & (LEVELS[1:] < 450), np.arange(53), 0).max(axis=1) + 1]

    results = {}
    for kind, (highest, lowest) in KINDS.items():
        least = np.maximum(highest, tropopause)
        top = np.minimum(random.uniform(least, lowest), truth.surface_pressure - 50)
        black = taught(top, value_at(truth.profiles[:, 0], top), np.ones_like(emissivity))
        amount = np.ones((len(top), SIDE * SIDE))
        if kind == "broken cirrus":
            amount = np.clip(random.uniform(-0.2, 1, amount.shape), 0, 1) * random.uniform(0.5, 1, (len(top), 1))
        elif kind == "cirrus sheet":
            amount = random.uniform(0.3, 0.8, (len(top), 1)) + random.normal(0, 0.02, amount.shape)
        hidden = 1 - (1 - amount[..., None]) ** np.array(absorption)
        radiance = clear[:, None] + hidden * (black - clear)[:, None]
        radiance += (
            random.normal(size=radiance.shape) * noise * per_kelvin(model.bands, np.array([285.0, 235, 255, 260]))
        )

        departure = planck.brightness_temperature(model.bands, np.maximum(radiance, 0.01)) - simulated[:, None]
        departure = np.where(amount[..., None] == 0, departure, np.nan).transpose(0, 2, 1).reshape(-1, 4, SIDE, SIDE)
        kelvins = np.array([clear_correction(box, 6e3) for box in departure])[..., SIDE // 2, SIDE // 2]
        known = planck.radiance(model.bands, simulated), *(kelvins.swapaxes(0, 1) * per_kelvin(model.bands, simulated))
        air = heights.Air(*(each[..., heights.CLOUD_LEVELS] for each in columns), guess[1], elevation, *known)
        image = np.ascontiguousarray(radiance.reshape(-1, SIDE, 4).transpose(2, 0, 1), np.float32)
        clusters = heights.box_clusters(image, np.arange(len(top))[:, None] * [SIDE, 0], SIDE)
        scored = ((amount >= 0.3) & (amount <= 0.8)) if "cirrus" in kind else amount == 1
        box = np.nonzero(scored)[0]
        tops = heights.cloud_tops(radiance[scored], radiance_noise(model.bands, noise), air, box, clusters, box)
        errors = (np.sqrt(np.mean((each - top[box]) ** 2)) for each in (tops.pressure, tops.by_method[:, 0]))
        results[kind] = *errors, np.bincount(tops.method, minlength=5)[1:] / len(box)
    return results


if __name__ == "__main__":
    for title, absorption in (("grey cloud", (1, 1, 1, 1)), ("ice that absorbs 10 % more at 13.4 µm", (1, 1, 1, 1.1))):
        print(title)
        for kind, (chosen, window, shares) in score(count=3000, absorption=absorption).items():
            print(f"  {kind}: {chosen:.0f} hPa, window alone {window:.0f} hPa, methods' shares {shares.round(2)}")
