"""iSHAI's physical retrieval: a few EOFs, regularised by the discrepancy principle (iSHAI ATBD 2.2.5 and 2.2.6).

Arrays have the field last, as in `estimation`. The channels are those of `first_guess.ROLES`, and any further one is
simulated but not fitted.
"""

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from geosonde.physics.analysis import Linearisation
from geosonde.physics.clear_retrieval import HUMIDITIES, SKIN, TEMPERATURES, ClearSky
from geosonde.physics.constants import Array
from geosonde.physics.first_guess import ROLES
from geosonde.physics.gather import put_columns, take_columns

_FITTED = slice(len(ROLES))
_SOUNDING = [ROLES.index(role) for role in ("upper_vapour", "lower_vapour", "carbon_dioxide")]
_SETTLED = 0.025  # K², 2.2.5.4
_TIGHTEN, _LOOSEN = 1.1, 0.9  # 2.2.5.3


class Ending(IntEnum):
    """How a field's physical retrieval ended."""

    NOT_NEEDED = 0
    CONVERGED = 1
    OUT_OF_ITERATIONS = 2
    DIVERGED = 3


class Eofs(NamedTuple):
    """The (54, EOF) patterns of the forecast's errors, each of the size of one standard deviation."""

    temperature: Array
    log_humidity: Array


class Rules(NamedTuple):
    """The document's keywords, in its order of use."""

    bt_rms_threshold: float  # K; a first guess that fits the sounding channels this well is final
    discrepancy: float  # K², σ² of eq. 8
    max_residual: float  # K², of the mean square
    max_iterations: int


class Refined(NamedTuple):
    """Where each field ended."""

    state: Array  # (state, field)
    simulated: Array  # (channel, field), of that state
    iterations: Array
    ending: Array


def refine(
    problem: ClearSky,
    guess: Array,
    model: Linearisation,
    observed: Array,
    eofs: Eofs,
    skin_variance: Array,
    rules: Rules,
) -> Refined:
    """Improve the first guesses that need it.

    `model` is the problem's linearisation at the (state, field) `guess`. `skin_variance` is (field,), in K².
    """
    count, sizes = guess.shape[1], [eofs.temperature.shape[1], eofs.log_humidity.shape[1], 1]
    basis = np.zeros((len(guess), sum(sizes)), np.float32)
    basis[TEMPERATURES, : sizes[0]], basis[HUMIDITIES, sizes[0] : -1], basis[SKIN, -1] = *eofs, 1
    size = problem.sizes
    prior = np.ones((count, sum(sizes)))  # the diagonal of B⁻¹
    prior[:, -1] /= skin_variance

    result = Refined(guess.copy(), model.simulated.copy(), np.zeros(count, np.uint8), np.zeros(count, np.uint8))
    residual = mean_square(observed, model.simulated)
    which = np.flatnonzero(np.square(observed - model.simulated)[_SOUNDING].mean(axis=0) > rules.bt_rms_threshold**2)
    result.ending[which] = Ending.OUT_OF_ITERATIONS
    first, smoothing, amounts = model, np.ones(count), np.zeros((count, sum(sizes)))
    for iteration in range(1, rules.max_iterations + 1):
        if not len(which):
            break
        if iteration > 1:
            model = problem.linearise(take_columns(result.state, which), which)
            jacobian, variance = _by_eofs(model, take_columns(size, which), eofs), model.variance[_FITTED].T
        else:
            jacobian, variance = _by_eofs(model, size, eofs)[which], model.variance[_FITTED].T[which]
        misfit = (observed - result.simulated)[_FITTED, which].T
        amounts[which] = _next_amounts(jacobian, variance, misfit, amounts[which], (smoothing * prior.T).T[which])
        change = take_columns(size, which) * (basis @ amounts[which].T.astype(np.float32))
        put_columns(result.state, which, state := problem.constrain(take_columns(guess, which) + change, which))
        result.simulated[:, which] = problem.simulate(state, which)

        before, after = residual[which], mean_square(observed[:, which], result.simulated[:, which])
        residual[which], result.iterations[which] = after, iteration
        smoothing[which] *= np.where(after <= rules.discrepancy, _TIGHTEN, _LOOSEN)
        converged = (after < rules.max_residual) | (np.abs(after - before) < _SETTLED)
        diverged = which[~converged & ~(after < before)]
        result.ending[which[converged]], result.ending[diverged] = Ending.CONVERGED, Ending.DIVERGED
        result.state[:, diverged], result.simulated[:, diverged] = guess[:, diverged], first.simulated[:, diverged]
        which = which[result.ending[which] == Ending.OUT_OF_ITERATIONS]
    return result


def _by_eofs(model: Linearisation, sizes: Array, eofs: Eofs) -> Array:
    """Return the (field, channel, EOF and skin) Jacobian."""
    parts = [
        np.tensordot(patterns, model.jacobian[rows, _FITTED] * sizes[rows, None], (0, 0))
        for rows, patterns in zip((TEMPERATURES, HUMIDITIES), eofs, strict=True)
    ]
    return np.concatenate([*parts, model.jacobian[None, SKIN, _FITTED]]).T.astype(float)


def mean_square(observed: Array, simulated: Array) -> Array:
    """Return the residual of eq. 8 (K²): a mean, where eq. 10 is misprinted as a sum."""
    return np.square(observed - simulated)[_FITTED].mean(axis=0)


def _next_amounts(jacobian: Array, variance: Array, misfit: Array, amounts: Array, prior: Array) -> Array:
    """Return the (field, EOF) solution of eq. 13. `prior` is the diagonal of γB⁻¹."""
    weight = 1 / np.sqrt(variance)
    scaled = jacobian * weight[..., None]
    normal = scaled.mT @ scaled + prior[:, None] * np.eye(prior.shape[1])
    solution = np.linalg.solve(normal, scaled.mT @ ((misfit * weight)[..., None] + scaled @ amounts[..., None]))
    return np.nan_to_num(solution[..., 0], posinf=0, neginf=0)  # the fast model takes only finite numbers
