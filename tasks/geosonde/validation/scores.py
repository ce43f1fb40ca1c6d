"""The statistics of a validation."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from geosonde.physics.constants import Array

ZENITH_BANDS = (0, 30), (30, 45), (45, 55), (55, 65), (65, 70)


class Matches(NamedTuple):
    """One method's results beside the truth. Everything is (case,), by the names of the GII and TOZ files."""

    values: Mapping[str, Array]  # with `<name>_background` and `<name>_error`
    truth: Mapping[str, Array]
    land: Array
    zenith: Array  # degrees


class Score(NamedTuple):
    """One quantity's errors, in its own units, over the cases that have a retrieval."""

    cases: int
    forecast: float  # rms
    retrieval: float  # rms
    ratio: float
    forecast_bias: float
    bias: float
    coverage: float  # the share of errors within one stated standard error


def score(matches: Matches, name: str, chosen: Array) -> Score | None:
    """Return a quantity's score over the chosen cases; None if there are none."""
    after, before = (matches.values[key] - matches.truth[name] for key in (name, f"{name}_background"))
    counted = chosen & np.isfinite(after + before)
    if not counted.any():
        return None
    after, before, stated = after[counted], before[counted], matches.values[f"{name}_error"][counted]
    forecast, retrieval = (float(np.sqrt(np.mean(np.square(error)))) for error in (before, after))
    # An exact zero, as of a buried layer or of CAPE in stable air, would count as a hit and tell nothing.
    telling = (after != 0) & np.isfinite(stated)
    coverage = float(np.mean(np.abs(after[telling]) <= stated[telling])) if telling.any() else np.nan
    ratio = retrieval / forecast if forecast else np.nan
    return Score(len(after), forecast, retrieval, ratio, float(before.mean()), float(after.mean()), coverage)


def score_all(matches: Matches, max_zenith: float) -> dict[str, dict[str, dict[str, Score]]]:
    """Return the scores by surface, by zenith band ("all" is up to `max_zenith`), and by quantity."""
    bands = {"all": (0, max_zenith)} | {f"{low}-{high}": (low, high) for low, high in ZENITH_BANDS}
    names, scores = [name for name in matches.truth if name in matches.values], {}
    for surface, on_it in (("sea", ~matches.land), ("land", matches.land)):
        within = {
            band: on_it & (matches.zenith >= low) & (matches.zenith < high) for band, (low, high) in bands.items()
        }
        scores[surface] = {
            band: {name: found for name in names if (found := score(matches, name, chosen))}
            for band, chosen in within.items()
        }
    return scores
