import numpy as np
import pandas as pd
import pyOptimalEstimation
import pytest
from scipy.linalg import block_diag

from geosonde.inputs.fitted import load_climatology, load_emissivities, load_model
from geosonde.inputs.instrument import load_instrument
from geosonde.physics import clear_retrieval, cloudy_retrieval, derived, rtm, thermo, vertical
from geosonde.physics.analysis import Linearisation, Part, analyse, covariance_of, increment, scalar, standard_errors
from geosonde.physics.background_errors import modelled_errors
from geosonde.physics.clear_retrieval import ClearSky, Surface, to_profiles
from geosonde.physics.constants import LEVELS
from geosonde.physics.estimation import Rules, Status, solve
from geosonde.physics.fields import Members, box_sum, greatest_in_box, nearest_centre
from geosonde.physics.indices import total_ozone
from geosonde.physics.trust import Trust

CHANNELS = tuple(map(load_instrument("seviri").channel_for, clear_retrieval.ROLES))
RULES, FIRST = Rules(0.3, 1.0, 1, 5), np.arange(1)


def clear_sky(profiles):
    sand = load_emissivities("Meteosat-10", CHANNELS).sand
    model = load_model("Meteosat-10").select(CHANNELS)
    assumptions = clear_retrieval.Assumptions(model, Trust(modelled_errors()), sand, 0.95)
    one = np.ones(1, "f4")
    surface = Surface(40 * one, one, 1005 * one, 295 * one, 15 * one, np.full((1, 7), 0.93), 0 * one, 0.1 * one)
    problem = ClearSky(assumptions, profiles, surface, 40 * one, np.full((7, 1), 0.06))
    problem.parts = tuple(part._replace(tail=np.inf) for part in problem.parts)
    return problem


def forecast():
    return load_climatology().at(np.array([40.0]), 200)


def relative_humidity(profiles):
    return thermo.vapour_pressure(LEVELS, profiles[0, 1]) / thermo.saturation_pressure(profiles[0, 0])


class Line:
    """One unknown, seen by two channels. `claimed` is the slope that the solver is told."""

    def __init__(self, claimed=1.0):
        self.background, self.parts = np.zeros((1, 1), "f4"), (scalar(100.0),)
        self._claimed = claimed

    def simulate(self, state, which):
        return np.tile(state, (2, 1))

    def linearise(self, state, which):
        return Linearisation(
            self.simulate(state, which), np.full((1, 2, len(which)), self._claimed, "f4"), np.ones((2, len(which)))
        )

    def constrain(self, state, which):
        return state


def test_solver_agrees_with_pyoptimalestimation():
    problem = clear_sky(forecast())
    problem.parts = *problem.parts[:-1], problem.parts[-1]._replace(scale=4.0)  # so that the air mass counts
    truth = problem.background.copy()
    truth[54 + 28 : 54 + 46] -= 0.35
    truth[108 + 15 : 108 + 30] += 0.12
    truth[clear_retrieval.SKIN] += 3
    observed = problem.simulate(truth, FIRST)
    ours = solve(problem, observed, Rules(1e-6, 1.0, 1, 20))

    # Theirs takes its Jacobians by finite differences, and solves in the state's space.
    names, covariance = [f"x{index}" for index in range(len(truth))], covariance_of(problem.parts, 0)
    covariance = covariance + 1e-6 * np.diag(np.diag(covariance))
    theirs = pyOptimalEstimation.optimalEstimation(
        names,
        pd.Series(problem.background[:, 0].astype(float), names),
        pd.DataFrame(covariance, names, names),
        list(CHANNELS),
        pd.Series(observed[:, 0].astype(float), CHANNELS),
        pd.DataFrame(0.06 * np.eye(7), CHANNELS, CHANNELS),
        lambda state: problem.simulate(state.to_numpy("f4")[:, None], FIRST)[:, 0].astype(float),
        perturbation=0.1,
        convergenceFactor=1000,
        verbose=False,
    )
    assert theirs.doRetrieval(maxIter=10)
    assert ours.status[0] == Status.RETRIEVED
    spread = np.sqrt(np.diag(covariance))
    assert np.abs((ours.state - problem.background)[:, 0] / spread).max() > 0.5
    assert np.abs((ours.state[:, 0] - theirs.x_op.to_numpy()) / spread).max() < 0.03
    assert ours.analysis.signal.sum() == pytest.approx(theirs.dgf, abs=0.03)

    # Their posterior covariance, carried to each product by finite differences.
    states = np.hstack([ours.state + 0.01 * np.diag(spread), ours.state - 0.01 * np.diag(spread)]).astype(float)
    values = derived.derive(to_profiles(states), np.full(states.shape[1], 1005.0), states[clear_retrieval.SKIN])
    retrieved = to_profiles(ours.state), np.full(1, 1005.0), ours.state[clear_retrieval.SKIN]
    errors = derived.derive_with_errors(*retrieved, ours.analysis, problem.parts)[1]
    for name in set(derived.NAMES) - {"cape"}:  # this air has none
        gradient = np.subtract(*values[name].reshape(2, -1)) / (0.02 * spread)
        assert errors[name][0] == pytest.approx(np.sqrt(gradient @ theirs.S_op.to_numpy() @ gradient), rel=0.05), name


def test_a_part_with_a_pattern_agrees_with_the_textbook_formulae():
    random, which = np.random.default_rng(3), np.arange(40)
    jacobian, gradient = random.normal(size=(5, 3, 40)), random.normal(size=(5, 1, 40))
    root, pattern, innovation = random.normal(size=(4, 4)), random.normal(size=5), random.normal(size=(3, 40))
    parts = Part(root @ root.T), scalar(2.0), scalar(1.5)._replace(pattern=pattern)
    analysis = analyse(Linearisation(0 * innovation, jacobian, np.ones((3, 40))), innovation, parts, which)
    steps, errors = (
        increment(analysis, parts, which),
        standard_errors(analysis, parts, {0: gradient[:4], 1: gradient[4:]}),
    )
    before = block_diag(root @ root.T, 4) + 1.5**2 * np.outer(pattern, pattern)
    np.testing.assert_allclose(covariance_of(parts, 0), before)
    for at in which:
        seen, by_state = jacobian[..., at], gradient[:, 0, at]
        after = np.linalg.inv(seen @ seen.T + np.linalg.inv(before))
        np.testing.assert_allclose(steps[:, at], after @ seen @ innovation[:, at], atol=1e-3)
        assert errors[0, at] == pytest.approx(np.sqrt(by_state @ after @ by_state), rel=1e-3)


def test_a_heavy_tail_lets_a_plainly_wrong_forecast_give_way():
    model = Linearisation(np.zeros((1, 2), "f4"), np.ones((1, 1, 2), "f4"), np.ones((1, 2), "f4"))
    steps, errors = [], []
    for parts in ([scalar(1.0)], [scalar(1.0, tail=4)]):
        analysis = analyse(model, np.array([[1.0, 20]]), parts, np.arange(2))
        steps.append(increment(analysis, parts, np.arange(2))[0])
        errors.append(standard_errors(analysis, parts, {0: np.ones((1, 1, 2))})[0])
    np.testing.assert_allclose([steps[0], errors[0] ** 2], [[0.5, 10], [0.5, 0.5]], rtol=1e-5)
    truth = np.linspace(-30, 30, 6001)
    posterior = (1 + truth**2 / 4) ** -2.5 * np.exp(-((truth - 20) ** 2) / 2)
    assert steps[1] == pytest.approx([0.5, np.average(truth, weights=posterior)], abs=0.1)
    assert errors[1][1] == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize(
    ("observed", "claimed", "rules", "status", "iterations"),
    [
        ((5, 5), 1, RULES, Status.RETRIEVED, 1),
        ((0.1, 0.1), 1, RULES._replace(min_iterations=0), Status.RETRIEVED, 0),
        ((4.4, 5.6), 1, RULES, Status.RETRIEVED, 2),
        ((3, 7), 1, RULES, Status.POOR_FIT, 2),
        ((5, 5), -1, RULES, Status.DIVERGED, 1),
        ((5, 5), 0.3, RULES._replace(max_iterations=20), Status.RETRIEVED, 7),  # by halving steps that overshoot
        ((50, 50), 5, RULES, Status.TOO_MANY_ITERATIONS, 5),
        ((np.nan, 5), 1, RULES, Status.DIVERGED, 1),
    ],
)
def test_stopping_rules(observed, claimed, rules, status, iterations):
    solution = solve(Line(claimed), np.array(observed, "f4")[:, None], rules)
    assert (solution.status[0], solution.iterations[0]) == (status, iterations)


def test_humidity_is_capped_but_a_wetter_forecast_is_not_dried():
    profiles = forecast()
    profiles[0, 1, 45] *= 0.99 / relative_humidity(profiles)[45]
    problem = clear_sky(profiles)
    wet = relative_humidity(profiles)[45]
    soaked = problem.background.copy()
    soaked[54:162] += 5
    limited = to_profiles(problem.constrain(soaked, FIRST))
    np.testing.assert_allclose(relative_humidity(limited)[[35, 44, 45]], [0.95, 0.95, wet], atol=1e-4)
    np.testing.assert_allclose(limited[0, 2, 10:], load_model("Meteosat-10").ozone_limits[1, 10:], rtol=1e-4)


@pytest.mark.parametrize(("pressure", "warmth"), [(900, 0), (700, 0), (950, -4), (1000, 5)])
def test_ozone_is_recovered_over_cloud(pressure, warmth):
    model, profiles, truth = load_model("Meteosat-10").select(("IR_097", "IR_108")), forecast(), forecast()
    truth[:, 2] *= 1 + 0.25 * np.exp(-(np.log(LEVELS / 70) ** 2))
    top, surface, zenith = np.full(1, float(pressure)), np.full(1, 1005.0), np.full(1, 30.0)
    skin = vertical.value_at(truth[:, 0], top) + warmth
    observed = rtm.simulate(model, truth, top, skin, np.ones(1), zenith).brightness_temperature.T
    guess = cloudy_retrieval.find_cloud_top(model, profiles, surface, zenith, observed[1])
    if not warmth:
        assert guess.pressure[0] == pytest.approx(pressure, abs=5)
    assumptions = cloudy_retrieval.Assumptions(model, Trust(modelled_errors()), np.array([[1, 0, 0]] * 2))
    problem = cloudy_retrieval.LowCloud(
        assumptions, profiles, surface, np.full(1, 40.0), zenith, guess, np.full((2, 1), 0.06)
    )
    solution = solve(problem, observed, RULES, problem.first_guess)
    before, after, true = (
        total_ozone(ozone, surface)[0]
        for ozone in (profiles[:, 2], cloudy_retrieval.to_ozone(solution.state), truth[:, 2])
    )
    assert solution.status[0] == Status.RETRIEVED
    assert abs(after - true) < 7 < abs(before - true) / 4


def test_a_column_of_ozone_in_dobson_units():
    # 1 ppmv throughout 1013.25 hPa is a layer 7.99 mm thick at standard conditions.
    assert total_ozone(np.full((1, 54), 1e-6 * 48.0 / 28.964), np.array([1013.25]))[0] == pytest.approx(799, abs=2)


@pytest.mark.parametrize("size", [1, 2, 3, 5])
def test_fields_average_only_their_chosen_pixels(size):
    random = np.random.default_rng(size)
    values, chosen = random.random((11, 13)), random.random((11, 13)) > 0.4
    wanted = box_sum(chosen, size) > 0
    members = Members(chosen, wanted, size)
    boxes = [
        np.s_[row * size : (row + 1) * size, column * size : (column + 1) * size] for row, column in np.argwhere(wanted)
    ]
    np.testing.assert_allclose(
        members.mean(members.pick(values)), [values[box][chosen[box]].mean() for box in boxes], rtol=1e-6
    )


def test_the_warmest_and_the_most_central_pixel_of_oblong_fields():
    values, allowed = np.arange(20.0).reshape(4, 5), np.ones((4, 5), bool)
    allowed[1, 1] = allowed[2:, 3:] = False
    assert values[greatest_in_box(values, allowed, (2, 3))].tolist() == [7, 9, 17]
    assert values[nearest_centre(allowed, (2, 3))].tolist() == [1, 9, 16]
