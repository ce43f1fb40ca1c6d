"""Optimal estimation of many small problems at once: GII ATBD, eq. 9, with the stopping rules of its 3.5.2.

Unlike elsewhere, the problem is the last axis of each array here, as the fast model stores its Jacobians.
"""

from enum import IntEnum
from typing import NamedTuple, Protocol

import numpy as np

from geosonde.physics.analysis import Analysis, Linearisation, Part, analyse, increment, replace_some
from geosonde.physics.constants import Array
from geosonde.physics.gather import put_columns, take_columns

# Our own: a residual that moves by less than this share of itself, plus this many kelvin, has settled.
_SETTLED_SHARE, _SETTLED_KELVIN = 0.05, 0.02
_HALVINGS = 2  # of a step that makes the fit worse, before the problem is said to diverge


class Status(IntEnum):
    """Why a field of regard has, or has not, a value."""

    RETRIEVED = 0
    SPACE = 1
    BEYOND_ZENITH_LIMIT = 2
    IMAGE_MISSING = 3
    FORECAST_MISSING = 4
    CLOUDY = 5
    HIGH_OR_THIN_CLOUD = 6
    TOO_MANY_ITERATIONS = 7
    DIVERGED = 8
    POOR_FIT = 9
    IMPLAUSIBLE = 10
    NOT_FILLED = 11  # iSHAI only: its field's value stands at another pixel


class Problem(Protocol):
    """A forward model and what is known beforehand. `which` picks the problems that a `state` is for."""

    background: Array  # (state, problem)
    parts: tuple[Part, ...]  # its errors

    def simulate(self, state: Array, which: Array) -> Array:
        """Return the (channel, problem) observations that this state would give."""

    def linearise(self, state: Array, which: Array) -> Linearisation:
        """Return the model and its derivatives."""

    def constrain(self, state: Array, which: Array) -> Array:
        """Return the nearest physical state. It may change its argument."""


class Rules(NamedTuple):
    """When to stop. Residuals are root mean squares in K."""

    stop_residual: float  # success at once
    max_residual: float  # success too, once the residual has settled
    min_iterations: int
    max_iterations: int


class Solution(NamedTuple):
    """Where each problem ended. Its state means something only if its status is RETRIEVED."""

    state: Array  # (state, problem)
    residual: Array
    iterations: Array
    status: Array
    analysis: Analysis  # of its last update


def solve(
    problem: Problem, observed: Array, rules: Rules, first_guess: Array | None = None, judged: Array | None = None
) -> Solution:
    """Fit (channel, problem) observations. The residual is over the channels in `judged`, by default all."""
    state = np.array(problem.background if first_guess is None else first_guess, np.float32, order="C")
    which, rows = np.arange(state.shape[1]), slice(None) if judged is None else judged

    def misfit(simulated: Array, which: Array) -> Array:
        squares = np.square(observed.take(which, axis=1) - simulated)[rows]
        return np.sqrt(squares.sum(axis=0) / len(squares))

    model = problem.linearise(state, which)
    residual = misfit(model.simulated, which)
    departure = (
        observed - model.simulated if first_guess is None else model.innovation(observed, state - problem.background)
    )
    latest = analysis = analyse(model, departure, problem.parts, which)
    iterations = np.zeros(len(which), np.uint8)
    status = np.full(len(which), Status.TOO_MANY_ITERATIONS, np.uint8)
    if rules.min_iterations == 0:
        status[residual <= rules.stop_residual] = Status.RETRIEVED
        which = which[status != Status.RETRIEVED]
        latest = Analysis(*(values.take(which, axis=-1) for values in analysis))

    for iteration in range(1, rules.max_iterations + 1):
        if not len(which):
            break
        current, background = take_columns(state, which), take_columns(problem.background, which)
        if iteration > 1:
            model = problem.linearise(current, which)
            latest = analyse(model, model.innovation(observed[:, which], current - background), problem.parts, which)
            replace_some(analysis, latest, which)
        step = increment(latest, problem.parts, which)
        broken = ~np.isfinite(step.sum(axis=0))
        step[:, broken] = 0  # the fast model takes only finite numbers
        put_columns(state, which, updated := problem.constrain(np.add(step, background, out=step), which))

        before, after = residual[which], misfit(problem.simulate(updated, which), which)
        tolerance = _SETTLED_SHARE * before + _SETTLED_KELVIN
        for _ in range(_HALVINGS):  # far from the answer, the linear step overshoots
            if len(worse := np.flatnonzero(after > np.maximum(before + tolerance, rules.stop_residual))):
                again = which[worse]
                state[:, again] = shorter = problem.constrain((state[:, again] + current[:, worse]) / 2, again)
                after[worse] = misfit(problem.simulate(shorter, again), again)
        residual[which], iterations[which] = after, iteration
        settled = after >= before - tolerance
        status[which[settled]] = Status.POOR_FIT  # unless one of the next two holds
        status[which[(after <= rules.stop_residual) | (settled & (after <= rules.max_residual))]] = Status.RETRIEVED
        status[which[broken | ~(after <= np.maximum(before + tolerance, rules.stop_residual))]] = Status.DIVERGED
        which = which[status[which] == Status.TOO_MANY_ITERATIONS]
    return Solution(state, residual, iterations, status, analysis)
