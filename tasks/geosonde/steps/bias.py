"""The step `bias`: keeping a slot's departures over clear sea, and refitting the correction when that is due."""

from datetime import UTC, datetime, timedelta
from pathlib import Path

import numpy as np

from geosonde.errors import InputError
from geosonde.inputs.bias_history import BiasSet, Departures, History, read_samples, stamp
from geosonde.inputs.store import read_store
from geosonde.physics import angles, bias, rtm
from geosonde.physics.bias import Line
from geosonde.physics.clear_retrieval import ROLES
from geosonde.physics.cloud_mask import CLEAR
from geosonde.physics.constants import Array
from geosonde.physics.emissivity import SEA
from geosonde.settings import BiasCorrection
from geosonde.steps.context import Context
from geosonde.steps.task import Outcome, SlotTask

# All our own choices.
_TRIED, _KEPT = 6000, 400  # boxes of 3 × 3 pixels, in a slot
_MAX_ZENITH, _COLDEST_SEA = 60.0, 273.0  # degrees; K, below which there may be ice
_MOST_SCATTER = 3.0  # K. A short forecast leaves about half this at 6.2 µm, and one of another day twice as much.
# What a forecast must have of its own for these channels to be judged against it.
_NEEDS = {
    "ozone": ("ozone",),
    "ozone_profile": ("ozone",),
    "skin_temperature": ("silicate", "ozone", "window", "split", "carbon_dioxide"),
}


def run(task: SlotTask) -> Outcome:
    """Add the slot to the site's bias history. The outcome's `warnings` are those of the newest set."""
    if task.bias_history is None:
        return Outcome(summary="there is no history to keep")
    context, history = Context(task), History(task.bias_history, task.slot.platform)
    details: dict[str, object] = {}
    if task.forecast_note or any(step.simulated for step in context.forecast.steps):
        summary = "no samples kept: the forecast is simulated, or a fall-back"
    elif samples := _sample(context):
        history.keep_samples(task.slot.time, task.slot.region, samples)
        medians = {name: np.median(values - samples.simulated[name]) for name, values in samples.observed.items()}
        details["departures"] = {name: round(float(value), 3) for name, value in medians.items()}
        summary = f"{len(next(iter(samples.observed.values())))} samples of clear sea kept"
    else:
        summary = "no clear sea"
    refit = _Refit(history, context)
    if refit.is_due() and "departures" in details:
        summary += f"; {refit.attempt()}"
    return Outcome(summary=summary, details=details | {"warnings": refit.warnings})


def _sample(context: Context) -> Departures | None:
    """Return the means of some boxes that hold only clear sea, and what the forecast says that they should be."""
    scene, ground, cloud = context.scene, context.ground, read_store(context.task.store("cma"))[1]["cloud"]
    boxes, random = [length // 3 for length in cloud.shape], np.random.default_rng(int(scene.start.timestamp()))
    tried = random.choice(boxes[0] * boxes[1], min(boxes[0] * boxes[1], _TRIED), replace=False)
    rows, columns = (3 * index[:, None] for index in np.unravel_index(tried, boxes))
    rows, columns = rows + np.arange(9) // 3, columns + np.arange(9) % 3
    latitude, longitude = (values[rows[:, 4], columns[:, 4]] for values in ground[:2])
    zenith = angles.viewing_zenith(latitude, longitude, scene.position)
    usable = ((cloud[rows, columns] == CLEAR) & (ground.cover[rows, columns] == SEA)).all(axis=1)
    chosen = np.flatnonzero(usable & (zenith <= _MAX_ZENITH))[:_KEPT]

    unfit = {role for name in context.forecast.substitutes for role in _NEEDS.get(name, ())}
    channels = tuple(name for name in context.channels([r for r in ROLES if r not in unfit]) if name in scene.channels)
    if not channels or not len(chosen):
        return None
    observed = np.array([scene.channels[name][rows[chosen], columns[chosen]].mean(axis=1) for name in channels])
    sea = np.full(len(chosen), SEA)
    background = context.forecast.at(latitude[chosen], longitude[chosen], sea, np.zeros(len(chosen)))
    good = np.isfinite(observed.sum(axis=0)) & (background.skin_temperature > _COLDEST_SEA)
    if not good.any():
        return None
    zenith, (profiles, pressure, skin) = zenith[chosen][good], (values[good] for values in background)
    emissivity = context.coefficients.emissivities(channels).at(sea[good], zenith)
    simulated = rtm.simulate(context.model.select(channels), profiles, pressure, skin, emissivity, zenith)
    parts = observed[:, good], simulated.brightness_temperature.T
    return Departures(context.bias_basis, *(dict(zip(channels, part, strict=True)) for part in parts))


class _Refit:
    """The making of a new set. Its schedule runs on the images' time, so that no restart or clock can disturb it."""

    def __init__(self, history: History, context: Context) -> None:
        self._history, self._basis, self._time = history, context.bias_basis, context.task.slot.time
        self._settings: BiasCorrection = context.settings.bias_correction
        self._window = context.scene.instrument.channel_for("window")
        self._last: BiasSet | None = None
        self.warnings: list[str] = []
        # A set from far ahead was fitted to images with a wrong date, and must not stop all later ones.
        horizon = stamp(self._time + timedelta(days=self._settings.window_days))
        try:
            self._last = next(map(history.read, (name for name in history.names()[::-1] if name <= horizon)), None)
        except InputError as error:
            self.warnings.append(str(error))
        if self._last and self._last.basis != self._basis:
            self._last = None
        self.warnings += self._last.warnings if self._last else []

    def is_due(self) -> bool:
        """Return whether the newest set is old enough to be replaced."""
        return not self._last or self._last.name <= stamp(self._time - timedelta(hours=self._settings.refit_hours))

    def attempt(self) -> str:
        """Fit and keep a set if the samples allow it, and say what happened."""
        settings, files = self._settings, self._recent_files()
        if len({_time_of(path) for path in files}) < settings.min_slots:
            return f"a correction needs {settings.min_slots} slots"
        slots = {path: samples for path in files if (samples := self._read(path))}
        times, lines = sorted({_time_of(path) for path in slots}), self._fit(list(slots.values()))
        if len(times) < settings.min_slots or not lines:
            return f"a correction needs {settings.min_samples} samples from {settings.min_slots} slots"
        worst = max(lines, key=lambda name: lines[name].scatter)
        if lines[worst].scatter > _MOST_SCATTER:
            scatter = f"{worst} scatters {lines[worst].scatter:.1f} K about the forecast"
            self.warnings.append(f"no bias correction fitted: {scatter}, which cannot be of this weather")
            return self.warnings[-1]
        name, channels = stamp(self._time), self._within_bounds(lines)
        self._history.add(
            BiasSet(name, self._basis, stamp(datetime.now(UTC)), times[0], len(times), channels, self.warnings)
        )
        return f"bias correction {name} fitted"

    def _recent_files(self) -> list[Path]:
        """Return the samples in the window that ends at this slot, and remove those before it."""
        start, files = stamp(self._time - timedelta(days=self._settings.window_days)), self._history.sample_files()
        for path in files:
            if _time_of(path) <= start:
                path.unlink(missing_ok=True)
        return [path for path in files if start < _time_of(path) <= stamp(self._time)]

    def _read(self, path: Path) -> Departures | None:
        try:
            samples = read_samples(path)
        except InputError as error:
            self.warnings.append(str(error))
            return None
        return samples if samples.basis == self._basis else None

    def _fit(self, slots: list[Departures]) -> dict[str, Line]:
        pairs: dict[str, list[Array]] = {}
        for _, observed, simulated in slots:
            has_window = self._window in observed
            kept = bias.free_of_cloud(observed[self._window] - simulated[self._window]) if has_window else slice(None)
            for name in observed:
                pairs.setdefault(name, []).append(np.stack([observed[name][kept], simulated[name][kept]]))
        joined = {name: np.hstack(parts) for name, parts in pairs.items()}
        return {
            name: bias.fit_line(values[0], values[1], self._settings.max_slope)
            for name, values in joined.items()
            if values.shape[1] >= self._settings.min_samples
        }

    def _within_bounds(self, lines: dict[str, Line]) -> dict[str, Line]:
        """Return the new set's channels, and make its warnings. A channel with no good fit keeps the line it had."""
        old, limit = self._last.channels if self._last else {}, self._settings.max_offset
        channels, self.warnings = dict(old), []
        for name, line in lines.items():
            if abs(size := bias.change(None, line)) > limit:
                self.warnings.append(
                    f"{name} needs a bias correction of {size:+.1f} K; beyond {limit:g} K none is made"
                )
                continue
            channels[name] = line
            if abs(jump := bias.change(old.get(name), line)) > self._settings.jump:
                self.warnings.append(f"the bias correction of {name} jumped by {jump:+.2f} K at {stamp(self._time)}")
        return channels


def _time_of(path: Path) -> str:
    return path.name.partition("_")[0]
