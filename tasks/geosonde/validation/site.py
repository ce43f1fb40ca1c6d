"""A site's products against radiosondes, or against an analysis of the same time."""

import tempfile
from collections import defaultdict
from collections.abc import Iterator, Sequence
from datetime import timedelta
from pathlib import Path
from typing import NamedTuple

import numpy as np

from geosonde.errors import DamagedFileError, InputError
from geosonde.inputs.forecast import Forecast
from geosonde.inputs.grib_files import check_start
from geosonde.inputs.soundings import Sounding, read_soundings
from geosonde.inputs.terrain import Terrain
from geosonde.physics import derived, indices
from geosonde.physics.constants import Array
from geosonde.physics.emissivity import SEA
from geosonde.settings import Settings
from geosonde.training.cases import read_fields
from geosonde.validation.products import METHODS, Listed, Product
from geosonde.validation.report import Report
from geosonde.validation.scores import Matches

# All our own choices.
_SONDE_TIME, _ANALYSIS_TIME = timedelta(minutes=60), timedelta(minutes=15)
_REACH, _HEIGHT_DIFFERENCE = 25.0, 150.0  # km and m
_FIELDS = 5000  # of each product, against an analysis


class _Batch(NamedTuple):
    listed: Listed
    product: Product
    rows: Array
    columns: Array
    truth: dict[str, Array]


def validate_site(products: Sequence[Listed], references: Sequence[Path], settings: Settings) -> Report:
    """Return how the products compare with some GRIB analyses, or with some soundings."""
    grib, terrain = [path for path in references if _is_grib(path)], Terrain()
    if grib and len(grib) < len(references):
        other = next(path for path in references if path not in grib)
        raise InputError(f"{other} is not GRIB, and {grib[0]} is; validate against analyses and soundings separately")
    with tempfile.TemporaryDirectory() as work:
        if grib:
            analyses = [field for path in grib for field in read_fields(path, settings, Path(work))]
            times, batches = [field.steps[0].valid for field in analyses], _with_analyses(products, analyses, terrain)
            method = (
                f"Up to {_FIELDS:,} fields of the slot nearest each analysis, within {_ANALYSIS_TIME.seconds // 60} "
                "minutes. An analysis shares errors with its own model's forecast, which flatters the forecast."
            )
        else:
            soundings = [sounding for path in references for sounding in read_soundings(path)]
            times, batches = [sounding.time for sounding in soundings], _with_soundings(products, soundings, terrain)
            method = (
                f"Each of {len(soundings):,} ascents is matched to the nearest value within {_REACH:g} km, "
                f"{_HEIGHT_DIFFERENCE:g} m of height and {_SONDE_TIME.seconds // 60} minutes. The errors include the "
                "sonde's own and its drift, which the stated standard errors do not."
            )
        parts, used = defaultdict(list), []
        for listed, product, rows, columns, truth in batches:
            latitude, longitude, zenith = product.locate(rows, columns)
            land = terrain.cover(latitude, longitude) != SEA
            parts[METHODS[listed.step]].append(Matches(product.values(rows, columns), truth, land, zenith))
            used.append((product.simulated, product.degraded))
    if not used:
        spans = [_span([listed.time for listed in products]), _span(times)]
        raise InputError(
            f"nothing matches in time and place: the products are of {spans[0]}, the references of {spans[1]}"
        )
    simulated, degraded = np.sum(used, axis=0).tolist()
    notes = [method, f"{len(used)} product files were used, {degraded} of them degraded and {simulated} simulated."]
    title = f"Products against {'analyses' if grib else 'radiosondes'}"
    return Report(title, notes, {name: _joined(each) for name, each in parts.items()}, 90, simulated > 0)


def _with_analyses(products: Sequence[Listed], analyses: Sequence[Forecast], terrain: Terrain) -> Iterator[_Batch]:
    random = np.random.default_rng(0)
    for analysis in analyses:
        gaps = [abs(listed.time - analysis.steps[0].valid) for listed in products]
        least = min([*gaps, _ANALYSIS_TIME])
        for listed in (listed for listed, gap in zip(products, gaps, strict=True) if gap == least):
            product = Product(listed)
            rows, columns = random.permutation(np.argwhere(product.retrieved))[:_FIELDS].T
            latitude, longitude, _ = product.locate(rows, columns)
            cover = terrain.cover(latitude, longitude)
            known = analysis.at(latitude, longitude, cover, terrain.elevation(latitude, longitude) * (cover != SEA))
            if (inside := np.isfinite(known.surface_pressure)).any():
                truth = derived.derive(*(values[inside] for values in known))
                unknown = {{"ozone": "toz"}.get(name, name) for name in analysis.substitutes}
                truth = {name: values for name, values in truth.items() if name not in unknown}
                yield _Batch(listed, product, rows[inside], columns[inside], truth)


def _with_soundings(products: Sequence[Listed], soundings: Sequence[Sounding], terrain: Terrain) -> Iterator[_Batch]:
    """Yield each method's match of each ascent: that of the slot nearest in time that has one."""
    placed = [sounding for sounding in soundings if np.isfinite(sounding.latitude + sounding.longitude)]
    best: dict[tuple[str, int], tuple[timedelta, Listed, tuple[int, int]]] = {}
    for listed in (listed for listed in products if listed.step != "toz"):
        near = [(number, each) for number, each in enumerate(placed) if abs(each.time - listed.time) <= _SONDE_TIME]
        product = Product(listed) if near else None
        for number, sounding in near:
            if product and (point := product.nearest(sounding.latitude, sounding.longitude, _REACH)):
                height = max(terrain.elevation(*product.locate(*np.array(point)[:, None])[:2])[0], 0)
                if not abs(height - sounding.elevation) > _HEIGHT_DIFFERENCE:
                    match = abs(sounding.time - listed.time), listed, point
                    best[listed.step, number] = min(best.get((listed.step, number), match), match)
    by_file = defaultdict(list)
    for (_, number), (_, listed, point) in best.items():
        by_file[listed].append((point, _indices_of(placed[number])))
    for listed, matched in by_file.items():
        truth = {name: np.concatenate([values[name] for _, values in matched]) for name in indices.NAMES}
        rows, columns = np.array([point for point, _ in matched]).T
        yield _Batch(listed, Product(listed), rows, columns, truth)


def _indices_of(sounding: Sounding) -> dict[str, Array]:
    profile = sounding.pressure[None], sounding.temperature[None], sounding.humidity[None]
    return indices.compute_indices(*profile, sounding.pressure[-1:])


def _joined(parts: list[Matches]) -> Matches:
    def column(groups: list, name: str) -> Array:
        filled = (group.get(name, np.full(len(part.land), np.nan)) for group, part in zip(groups, parts, strict=True))
        return np.concatenate(list(filled))

    values, truths, land, zenith = map(list, zip(*parts, strict=True))
    names = dict.fromkeys(name for truth in truths for name in truth)
    wanted = [name + suffix for name in names for suffix in ("", "_background", "_error")]
    joined = {name: column(values, name) for name in wanted}, {name: column(truths, name) for name in names}
    return Matches(*joined, np.concatenate(land), np.concatenate(zenith))


def _is_grib(path: Path) -> bool:
    try:
        check_start(path)
    except DamagedFileError:
        return False
    return True


def _span(times: Sequence) -> str:
    return f"{min(times):%Y-%m-%d %H:%M} to {max(times):%Y-%m-%d %H:%M}" if times else "no time (there are none)"
