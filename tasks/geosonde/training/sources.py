"""The cases that `geosonde train retrieval` fits to: displaced model fields, or a site's forecasts and analyses."""

import tempfile
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np

from geosonde.errors import InputError
from geosonde.inputs.forecast import Forecast
from geosonde.inputs.terrain import Terrain
from geosonde.physics.first_guess import MAX_ZENITH
from geosonde.settings import Settings
from geosonde.training import cases, profiles
from geosonde.training.cases import Cases
from geosonde.training.retrieval import train_retrieval

SEED = 20111011
# All our own choices.
_USUAL, _SEVERE = 40_000, 8_000  # cases, shared among the fields
_SEVERITY = 2.0, 10.0
_CREDIT = "Fitted to NOAA GFS fields, displaced, and to geosonde's fast model."
_SITE_CREDIT = "Fitted to a site's own forecasts and analyses, and to geosonde's fast model."


def train_on_sources(sources: Path, platforms: list[str], settings: Settings, out: Path) -> Iterator[Path]:
    """Fit the shipped files, to fields that stand in for their own forecasts."""
    paths = [sources / "nwp/forecasts" / name for name in profiles.FITTED_FORECASTS]
    with tempfile.TemporaryDirectory() as work:
        usual, severe = _draw([(field, None) for field in _read(paths, settings, Path(work))])
    return train_retrieval(usual, severe, platforms, settings, out, _CREDIT, SEED)


def train_on_pairs(
    forecasts: Sequence[Path], analyses: Sequence[Path], platforms: list[str], settings: Settings, out: Path
) -> Iterator[Path]:
    """Fit a site's files, to each of its forecast steps that an analysis is valid for."""
    out.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".remapped.", dir=out) as work:
        usual, severe = _draw(pair_up(forecasts, analyses, settings, Path(work)))
    return train_retrieval(usual, severe, platforms, settings, out, _SITE_CREDIT, SEED)


def pair_up(
    forecasts: Sequence[Path], analyses: Sequence[Path], settings: Settings, work: Path
) -> list[tuple[Forecast, Forecast]]:
    """Return (analysis, forecast) steps of the same valid time."""
    truths = {field.steps[0].valid: field for field in _read(analyses, settings, work)}
    pairs = [
        (truths[field.steps[0].valid], field)
        for field in _read(forecasts, settings, work)
        if field.steps[0].valid in truths and field.steps[0].run < truths[field.steps[0].valid].steps[0].run
    ]
    if not pairs:
        times = ", ".join(f"{time:%Y-%m-%d %H:%M}" for time in sorted(truths)[:5])
        raise InputError(f"{forecasts[0]}: no step of an earlier run is valid when an analysis is ({times})")
    return pairs


def _read(paths: Iterable[Path], settings: Settings, work: Path) -> list[Forecast]:
    return [field for path in paths for field in cases.read_fields(path, settings, work)]


def _draw(pairs: Sequence[tuple[Forecast, Forecast | None]]) -> tuple[Cases, Cases]:
    """Return the usual cases and the severe ones. A truth without a forecast is displaced."""
    random, terrain, usual, severe = np.random.default_rng(SEED), Terrain(), [], []
    for truth, forecast in pairs:
        places = cases.draw_places(truth, terrain, _USUAL // len(pairs) + 1, MAX_ZENITH, random)
        drawn = cases.paired(truth, forecast, places) if forecast else cases.displaced(truth, places, random)
        # An analysis without ozone has the same climatology as the forecast, which would pass for a perfect one.
        usual.append(cases.with_ozone_errors(drawn, random) if "ozone" in truth.substitutes else drawn)
        places = cases.draw_places(truth, terrain, _SEVERE // len(pairs) + 1, MAX_ZENITH, random)
        drawn = cases.displaced(truth, places, random, random.uniform(*_SEVERITY, len(places.zenith)))
        severe.append(cases.with_ozone_errors(drawn, random, 3.0))
    if sum(len(part.places.zenith) for part in usual) < _USUAL // 10:
        raise InputError(f"{pairs[0][0].steps[0].source}: the analyses and the forecasts cover too little in common")
    return cases.join(usual), cases.join(severe)
