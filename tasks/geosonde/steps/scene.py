"""The step `scene`: a slot's region is decoded once, and later steps map its arrays."""

import tempfile
import warnings
from pathlib import Path

import dask

from geosonde.inputs.hrit import read_hrit
from geosonde.inputs.scene import save_scene
from geosonde.inputs.terrain import load_ground
from geosonde.steps.context import bias_basis, coefficients_of
from geosonde.steps.corrections import choose_set
from geosonde.steps.nwp import store_climatology
from geosonde.steps.task import CLIMATOLOGY, Outcome, SlotTask


def run(task: SlotTask) -> Outcome:
    """Decode the slot, and see that the ground under it is cached, and the climatology if it is to be used."""
    store = task.store("scene")
    store.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".unpacked.", dir=store.parent) as scratch:
        area = task.settings.regions[task.slot.region].area
        scene, losses = read_hrit(task.files, area, Path(scratch), task.threads)
        scene.bias_set, notes = choose_set(task, bias_basis(coefficients_of(task), scene))
        scene.degradation += notes
        with dask.config.set(scheduler="threads", num_workers=task.threads), warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)  # satpy divides by a radiance of zero, to NaN
            save_scene(scene, store)
    if task.forecast == (CLIMATOLOGY,):
        store_climatology(task, task.store(CLIMATOLOGY), task.slot.time)
    load_ground(scene.grid, task.cache, task.threads)
    summary = f"{scene.grid.columns} × {scene.grid.rows} pixels, {len(scene.channels)} channels"
    return Outcome(summary=summary, degradation=scene.degradation, details=losses._asdict())
