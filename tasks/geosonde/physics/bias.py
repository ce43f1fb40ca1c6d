"""The robust regression of simulated on observed brightness temperature (iSHAI ATBD 2.2.3). All in K."""

from typing import NamedTuple

import numpy as np

from geosonde.physics.constants import Array

_MAD_TO_DEVIATION = 1.4826
_BIWEIGHT = 4.685  # Tukey's, in standard deviations
_CLOUD_LIMIT = 2.5  # standard deviations by which the window channel may be too cold; our own
_LEAST_SCATTER = 0.02
_SLOPE_RESTRAINT = 1.0  # K², our own: a slope counts for half if the temperatures spread only this much


class Line(NamedTuple):
    """One channel's correction: linear between two observed temperatures, and level beyond them."""

    at: tuple[float, float]
    add: tuple[float, float]
    scatter: float  # the robust standard deviation of what is left
    samples: int


def free_of_cloud(window_departure: Array) -> Array:
    """Return which samples to keep, given the window channel's observed less simulated: missed cloud is cold."""
    excess = window_departure - np.median(window_departure)
    return excess > -_CLOUD_LIMIT * _scatter(excess)


def fit_line(observed: Array, simulated: Array, max_slope: float) -> Line:
    """Return what to add to (sample,) observations, by Tukey's biweight."""
    wanted = (simulated - observed).astype(float)
    # Against either temperature alone, the forecast's own error would pass for a slope.
    middle = (observed + simulated) / 2
    centre, offset, slope = np.median(middle), np.median(wanted), 0.0
    for _ in range(20):
        left = wanted - offset - slope * (middle - centre)
        weight = np.maximum(1 - np.square(left / (_BIWEIGHT * _scatter(left))), 0) ** 2
        centre, offset = np.average(middle, weights=weight), np.average(wanted, weights=weight)
        spread = np.average(np.square(middle - centre), weights=weight) + _SLOPE_RESTRAINT
        slope = np.average((middle - centre) * (wanted - offset), weights=weight) / spread
        slope = float(np.clip(slope, -max_slope, max_slope))
    ends = np.quantile(middle, [0.02, 0.98])
    add = offset + slope * (ends - centre)
    (cold, warm), (at_cold, at_warm) = (ends - add / 2).round(2).tolist(), add.round(3).tolist()
    return Line((cold, warm), (at_cold, at_warm), round(_scatter(left), 3), len(observed))


def corrected(observed: Array, line: Line) -> Array:
    """Return observations with their correction added."""
    (cold, warm), (at_cold, at_warm) = line.at, line.add
    slope = (at_warm - at_cold) / (warm - cold) if warm > cold else 0.0
    return observed + (at_cold + slope * (np.clip(observed, cold, warm) - cold))


def change(old: Line | None, new: Line) -> float:
    """Return by how much the correction of a typical observation changes from one line, or none, to another."""
    typical = np.array([np.mean(new.at)])
    return float((corrected(typical, new) - (corrected(typical, old) if old else typical))[0])


def _scatter(values: Array) -> float:
    return max(_MAD_TO_DEVIATION * float(np.median(np.abs(values))), _LEAST_SCATTER)
