"""The step `scene`: a slot's region is decoded once, and later steps map its arrays."""

import tempfile
from pathlib import Path

import dask

from geosonde.inputs.hrit import read_hrit
from geosonde.inputs.scene import save_scene
from geosonde.inputs.terrain import load_ground
from geosonde.steps.task import Outcome, SlotTask


def run(task: SlotTask) -> Outcome:
    """Decode the slot, and see that the ground under it is cached."""
    store = task.store("scene")
    store.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".unpacked.", dir=store.parent) as scratch:
        scene = read_hrit(task.files, task.settings.regions[task.slot.region], Path(scratch), task.threads)
        with dask.config.set(scheduler="threads", num_workers=task.threads):
            save_scene(scene, store)
    load_ground(scene.grid, task.cache, task.threads)
    summary = f"{scene.grid.columns} × {scene.grid.rows} pixels, {len(scene.channels)} channels"
    return Outcome(summary=summary, degradation=scene.degradation)
