"""The step `amv`: winds from this image and the two before it, with their heights and quality."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path

import numpy as np

from geosonde.errors import InputError, LostWorkError, NothingToDoError
from geosonde.inputs.scene import Scene
from geosonde.inputs.store import read_store
from geosonde.outputs.wind_bufr import winds_as_bufr
from geosonde.outputs.winds import HEIGHT_NAMES, NAMES, write_winds
from geosonde.physics import angles, heights, planck, tracking
from geosonde.physics.cloud_mask import CLOUDY, UNKNOWN
from geosonde.physics.constants import Array
from geosonde.physics.heights import Method
from geosonde.physics.wind_quality import nearest_difference, quality_indices
from geosonde.steps.cloud_view import CloudView
from geosonde.steps.context import Context
from geosonde.steps.scene import decoding
from geosonde.steps.task import Outcome, SlotTask, product_name
from geosonde.steps.tracer import Tracks, trace

ROLES = heights.ROLES[:3]
_MOSTLY = 0.7  # our own: the cloudy share of the driving pixels that makes a target a cloud
_LOWEST_SEEN = {"upper_vapour": 450.0, "lower_vapour": 600.0}  # hPa, our own
_GOOD = 80


def run(task: SlotTask) -> Outcome:
    """Write the slot's winds."""
    context, (mask_notes, mask) = Context(task), read_store(task.store("cma"))
    with _earlier_scenes(context) as earlier:
        scenes, view = [*earlier, context.scene], CloudView(context, mask["cloud"])
        roles = [role for role in ROLES if all(scene.has(role) for scene in scenes)]
        fields = np.empty((len(heights.ROLES) + 1, *mask["cloud"].shape), np.float32)
        context.in_strips(lambda rows: np.copyto(fields[:-1, rows], view.measured(rows)), fields.shape[1], 128)
        fields[-1], known = mask["cloud"] == CLOUDY, mask["cloud"] != UNKNOWN
        parts = []
        for role in roles:
            tracks = trace(scenes, role, task.settings.amv, task.threads, known)
            parts.append(_describe(context, role, tracks, _heights(context, view, fields, scenes, role, tracks)))
    winds = {name: np.concatenate([np.empty(0), *(part[name] for part in parts)]) for name in NAMES}
    notes = [
        f"no winds from {name}: an image lacks it" for name in context.channels([r for r in ROLES if r not in roles])
    ]
    attributes = context.attributes("amv", "Atmospheric motion vectors", [*mask_notes["degradation"], *notes])
    attributes["earlier_images"] = " ".join(f"{scene.start:%Y-%m-%dT%H:%M:%SZ}" for scene in earlier)
    path = task.export / product_name("amv", task.slot)
    bufr = partial(winds_as_bufr, winds, size=task.settings.amv.target_size * context.scene.grid.step)
    context.put(path, partial(write_winds, winds=winds, channels=context.channels(ROLES)), attributes, bufr=bufr)
    good = int(np.count_nonzero(winds["quality"] >= _GOOD))
    summary = f"{len(winds['quality']):,} winds, {good:,} of quality {_GOOD} or more"
    return Outcome([str(path)], summary, notes, {"winds": len(winds["quality"]), "good": good})


@contextmanager
def _earlier_scenes(context: Context) -> Iterator[list[Scene]]:
    task, settings = context.task, context.settings
    common = settings.regions[task.slot.region].area, task.slot.folder(task.work), task.threads
    with ExitStack() as stack:

        def read(files: Sequence[Path]) -> Scene:
            try:
                scene = stack.enter_context(decoding(files, *common, only=context.channels(ROLES)))[0]
            except LostWorkError:
                raise
            except InputError as error:  # that slot has reported it
                raise NothingToDoError(f"an earlier image cannot be used: {error}") from error
            if scene.grid != context.scene.grid:
                raise NothingToDoError(f"the image of {scene.start:%H:%M} lies on another grid")
            return scene

        yield list(map(read, task.earlier))


def _heights(
    context: Context, view: CloudView, fields: Array, scenes: list[Scene], role: str, tracks: Tracks
) -> dict[str, Array]:
    """Return each method's pressure and the chosen one, which is NaN for a feature of the ground."""
    size, count = context.settings.amv.target_size, len(tracks.corners)
    latest, middle = (np.require(scene.by_role(role, slice(None)), np.float32, ["C", "W"]) for scene in scenes[:0:-1])
    found = {name: np.full(count, np.nan) for name in ("pressure", "temperature", "method", *HEIGHT_NAMES)}

    def assign(block: slice) -> None:
        corners = np.ascontiguousarray(tracks.corners[block])
        driving = tracking.driving_means(latest, middle, fields, corners, tracks.moved[block].copy(), size)
        air, each = view.air(view.cells(*(corners + size // 2).T)), np.arange(len(corners))
        clusters = heights.box_clusters(fields[:-1], corners + (size - view.box) // 2, view.box)
        coldest = heights.box_clusters(fields[:-1], corners, size)[:, 1]
        tops, opaque = (
            heights.cloud_tops(own, view.noise, air, each, clusters, each) for own in (driving[:, :-1], coldest)
        )
        tops.by_method[:, 0] = opaque.by_method[:, 0]
        is_opaque, is_cloud = tops.method == Method.WINDOW, driving[:, -1] >= _MOSTLY
        pressure = np.where(is_opaque, tops.by_method[:, 0], tops.pressure)
        method = np.where(is_cloud, tops.method, Method.NONE)
        if role != "window":  # low cloud does not show here, so it was the vapour that moved
            index = heights.ROLES.index(role)
            is_vapour = ~is_cloud | (pressure > _LOWEST_SEEN[role])
            brightness = planck.brightness_temperature(view.bands[index], driving[:, index])
            pressure = np.where(
                is_vapour, heights.level_of_temperature(air, np.where(is_vapour, brightness, np.nan)), pressure
            )
            method = np.where(is_vapour, Method.CLEAR_AIR_VAPOUR, method)
        found["pressure"][block], found["method"][block] = np.where(method > 0, pressure, np.nan), method
        found["temperature"][block] = heights.temperature_at(air, pressure)
        for name, values in zip(HEIGHT_NAMES, tops.by_method.T, strict=True):
            found[name][block] = np.where(is_cloud, values, np.nan)

    context.in_strips(assign, count, 2048)
    return found


def _describe(context: Context, role: str, tracks: Tracks, found: dict[str, Array]) -> dict[str, Array]:
    """Return the values of `outputs.winds.NAMES`, for the winds that are kept."""
    settings, (latitude, longitude) = context.settings.amv, (tracks.latitude[:, 1], tracks.longitude[:, 1])
    zenith = angles.viewing_zenith(latitude, longitude, context.scene.position)
    kept = np.isfinite(found["pressure"]) & (zenith <= settings.max_zenith)
    tracks, found = tracks.take(kept), {name: values[kept] for name, values in found.items()}
    place, wind = (latitude[kept], longitude[kept], found["pressure"]), tracks.halves.mean(axis=1)
    forecast = context.forecast.wind_at(*place) @ [1, 1j]
    neighbour = nearest_difference(wind, *place, overlap=0.5 * settings.target_size * context.scene.grid.step / 1000)
    quality, with_forecast = quality_indices(tracks.halves[:, 0], tracks.halves[:, 1], neighbour, forecast)
    found |= {"latitude": place[0], "longitude": place[1], "time": tracks.seconds[:, 1], "zenith": zenith[kept]}
    found |= {"quality": quality.round(), "quality_with_forecast": with_forecast.round()}
    found |= {"speed": np.abs(wind), "direction": (270 - np.angle(wind, deg=True)) % 360}
    vectors = {"": wind, "_forecast": forecast, "_first": tracks.halves[:, 0], "_second": tracks.halves[:, 1]}
    for suffix, vector in vectors.items():
        found |= {f"u{suffix}": vector.real, f"v{suffix}": vector.imag}
    for half, suffix in enumerate(("first", "second")):
        found[f"correlation_{suffix}"] = tracks.correlation[:, half]
        found[f"interval_{suffix}"] = np.diff(tracks.seconds)[:, half]
    found["channel"] = np.full(len(wind), ROLES.index(role))
    found["wavelength"] = np.full(len(wind), context.model.wavelengths[context.channels([role])[0]])
    return {name: values[found["quality"] >= settings.min_quality] for name, values in found.items()}
