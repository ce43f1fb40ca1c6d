"""Satellites without a teacher: each channel is a weighted sum of other satellites' optical depths."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from geosonde.physics.constants import Array

Member = tuple[str, int]  # a satellite, and a channel among all its teacher's, counted from 0
_M8, _M9, _M10, _H8 = "Meteosat-8", "Meteosat-9", "Meteosat-10", "Himawari-8"
_IN_LOWTRAN = {_M8: "m8", _M9: "m9", _M10: "m10", _H8: "ahi", "Meteosat-11": "m11", "Meteosat-12": "fci"}


class Blend(NamedTuple):
    """The members of each thermal channel; the last is the one that the others correct."""

    note: str
    members: list[list[Member]]


BLENDS = {
    "Meteosat-11": Blend(
        "approximate: blended from the coefficients of Meteosat-8, -9 and -10 with weights fitted in LOWTRAN 7",
        [[(_M8, channel), (_M9, channel), (_M10, channel)] for channel in range(8)],
    ),
    "Meteosat-12": Blend(
        "approximate: blended from the coefficients of SEVIRI and AHI with weights fitted in LOWTRAN 7",
        [
            [(_M10, 0), (_H8, 0)],
            [(_H8, 2), (_M10, 1)],
            [(_M10, 2)],  # AHI's would need a negative weight, which optical depths do not bear
            [(_H8, 4), (_M10, 3)],
            [(_H8, 5), (_M10, 4)],
            [(_H8, 6), (_M10, 5)],
            [(_H8, 8), (_M10, 6)],
            [(_H8, 9), (_M10, 7)],
        ],
    ),
}


def blend_weights(sources: Path, platform: str) -> tuple[list[Array], Array]:
    """Return each channel's weights, summing to 1, and how well they make it in LOWTRAN's spectra (K rms)."""
    weights, errors = [], []
    with np.load(sources / "rtm/reference/lowtran7_ecmwf80.npz") as spectra:
        for channel, members in enumerate(BLENDS[platform].members):
            given = np.stack([spectra[f"bt_{_IN_LOWTRAN[name]}"][:, index] for name, index in members], axis=1)
            design = given[:, :-1] - given[:, -1:]
            wanted = spectra[f"bt_{_IN_LOWTRAN[platform]}"][:, channel] - given[:, -1]
            normal = design.T @ design + 0.01 * np.eye(len(members) - 1)  # members can be nearly alike
            found = np.linalg.solve(normal, design.T @ wanted)
            weights.append(np.append(found, 1 - found.sum()))
            errors.append(np.sqrt(np.mean(np.square(design @ found - wanted))))
    return weights, np.array(errors)
