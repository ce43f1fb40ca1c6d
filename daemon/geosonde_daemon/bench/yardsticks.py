"""Our kernels on one core, beside other software doing the same work."""

import time
from collections.abc import Callable, Iterator
from contextlib import redirect_stdout
from datetime import UTC, datetime
from io import StringIO
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

import geosonde
from geosonde.inputs.fitted import Coefficients
from geosonde.inputs.forecast import Background
from geosonde.inputs.nwp_grid import Grid
from geosonde.physics import rtm, thermo
from geosonde.physics.analysis import covariance_of
from geosonde.physics.constants import LEVELS, Array
from geosonde.physics.emissivity import SEA, Mixture
from geosonde.settings import Settings
from geosonde.simulation.grib_writer import Parameter, message
from geosonde.simulation.weather import Weather
from geosonde.steps import nwp
from geosonde.steps.fields import BLOCK
from geosonde.steps.sounders import GiiSounder, Sample
from geosonde.steps.task import ForecastTask
from geosonde_daemon.worker import keep_memory

_PLATFORM, _TIME = "Meteosat-10", datetime(2025, 6, 21, tzinfo=UTC)
_ERA5_LEVELS = 1, 2, 3, 5, 7, 10, 20, 30, 50, 70, *range(100, 250, 25), *range(250, 750, 50), *range(750, 1001, 25)


def seconds_of(call: Callable[[], object], runs: int = 15) -> float:
    """Return the median time of a call, after one that is not counted."""
    times = []
    for _ in range(runs + 1):
        start = time.perf_counter()
        call()
        times.append(time.perf_counter() - start)
    return float(np.median(times[1:]))


def kernels() -> Iterator[str]:
    """Yield the rates of the fast model, the retrieval and the indices, on simulated columns."""
    random, files, one = np.random.default_rng(0), Coefficients(_PLATFORM), np.ones(BLOCK, np.float32)
    (latitude, longitude), zenith = random.uniform(-55, 55, (2, BLOCK)), random.uniform(0, 65, BLOCK).astype("f4")
    truth, forecast = (
        Background(
            *(each.astype("f4") for each in Weather().columns(latitude + off, longitude, _TIME, 0 * one, 0 * one))
        )
        for off in (0, 1)
    )
    sounder, (profiles, pressure, skin) = GiiSounder(Settings(), files), truth
    ground = Mixture(sounder.emissivities.at(np.full(BLOCK, SEA), zenith), one, 0 * one)
    observed = rtm.simulate(files.model.select(sounder.channels), *truth, ground.emissivity, zenith)[0].T.copy()
    sample = Sample(observed, forecast, zenith, latitude, 9 * one, ground, 0 * one)
    temperature, humidity, ozone = profiles.swapaxes(0, 1)

    def inside() -> object:
        return rtm.simulate(files.model, *truth, 0.98 * one[:1], zenith, jacobians=True)

    def public() -> object:
        return geosonde.simulate(_PLATFORM, LEVELS, temperature, humidity, ozone, pressure, skin, 0.98, zenith, True)

    calls: dict[str, tuple[int, Callable[[], object]]] = {
        "the fast model with Jacobians, 8 channels": (BLOCK, inside),
        "  through geosonde.simulate": (BLOCK, public),
        "GII with its indices and errors": (BLOCK, lambda: sounder.retrieve(sample)),
        "  pyOptimalEstimation on our forward model, without them": (1, lambda: _optimal_estimation(sounder, sample)),
        "all twelve indices": (BLOCK, lambda: geosonde.indices(LEVELS, temperature, humidity, pressure)),
        "  MetPy, for six of them": (1, lambda: _metpy(profiles[0])),
    }  # fmt: skip
    with threadpool_limits(1):
        for title, (number, call) in calls.items():
            yield f"{title}: {number / seconds_of(call):,.0f} profiles/s on one core"


def _optimal_estimation(sounder: GiiSounder, sample: Sample) -> None:
    """Retrieve the first field, giving the library our own Jacobians so that it need not difference."""
    import pyOptimalEstimation

    problem, first = sounder.problem(sample), np.zeros(1, int)
    errors = covariance_of(problem.parts, 0)
    errors = (errors + errors.T) / 2 + np.diag(1e-3 * np.diag(errors) + 1e-6)

    def linearised(state: Any, *_: Any) -> Any:
        return problem.linearise(np.array(state, np.float32)[:, None], first)

    names, background = [f"x{number}" for number in range(len(errors))], problem.background[:, 0].astype(float)
    observations = list(sounder.channels), sample.observed[:, 0], np.diag(linearised(background).variance[:, 0])
    with redirect_stdout(StringIO()):
        estimate = pyOptimalEstimation.optimalEstimation(
            names,
            background,
            errors,
            *observations,
            lambda state: linearised(state).simulated[:, 0],
            userJacobian=lambda state, *_, **__: linearised(state).jacobian[:, :, 0].T,
        )
        estimate.doRetrieval(maxIter=5)


def _metpy(profile: Array) -> None:
    from metpy import calc
    from metpy.units import units

    pressure, temperature, humidity = (values[51:22:-1].astype(float) for values in (LEVELS, *profile[:2]))
    dew_point = thermo.dew_point(pressure, humidity) * units.K
    sounding = pressure * units.hPa, temperature * units.K, dew_point
    calc.precipitable_water(sounding[0], dew_point)
    calc.lifted_index(*sounding[:2], calc.parcel_profile(sounding[0], sounding[1][0], dew_point[0]))
    for index in (calc.k_index, calc.total_totals_index, calc.showalter_index, calc.mixed_layer_cape_cin):
        index(*sounding)


def write_global_step(path: Path, spacing: float) -> None:
    """Write a simulated step of temperature, humidity and ozone on 37 levels, and its surface."""
    coarse, fine = (
        Grid(-90, 0, 2, 2, 91, 180),
        Grid(-90, 0, spacing, spacing, round(180 / spacing) + 1, round(360 / spacing)),
    )
    profiles, pressure, skin = Weather().columns(*coarse.locate(), _TIME, *np.zeros((2, coarse.size)))
    corners, weights = coarse.corners(*coarse.position(*fine.locate()))
    land = np.sin(np.radians(3 * coarse.locate()[0])) * np.sin(np.radians(4 * coarse.locate()[1])) > 0.3
    fields = [
        ((0, 3, 0), None, 100 * pressure),
        ((0, 0, 0), None, skin),
        ((2, 0, 0), None, land),
        ((0, 3, 5), None, 0 * skin),
    ]
    for quantity, codes in enumerate(((0, 0, 0), (0, 1, 0), (0, 14, 1))):
        fields += [(codes, level, profiles[:, quantity, np.abs(LEVELS - level).argmin()]) for level in _ERA5_LEVELS]  # type: ignore[misc]
    with path.open("wb") as file:
        for codes, level, values in fields:
            file.write(message(fine, _TIME, 0, Parameter(*codes), level, (values[corners] * weights).sum(axis=1)))


def remap(folder: Path, spacing: float = 0.25) -> Iterator[str]:
    """Yield how long a global step takes to remap, and pygrib to decode."""
    import pygrib

    def decode() -> None:
        with pygrib.open(str(path)) as messages:
            sum(each.values.size for each in messages)

    keep_memory()  # as a worker does
    write_global_step(path := folder / "global.grib2", spacing)
    theirs, numbers = seconds_of(decode, 3), count()
    ours = seconds_of(lambda: nwp.run(ForecastTask(Settings(), folder, f"{next(numbers)}", path)), 3)
    result = f"{ours:.2f} s = {ours / theirs:.1f} × pygrib's decoding"
    yield f"remapping a simulated {spacing}° global step of 37 levels: {result}"
