"""The step `scene`: a slot's region is decoded once, and later steps map its arrays."""

import gc
import tempfile
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import dask
import netCDF4

from geosonde.errors import InputError
from geosonde.inputs import satellite_files
from geosonde.inputs.area import Area
from geosonde.inputs.hrit import read_hrit
from geosonde.inputs.hrit_files import EPILOGUE, HRIT, PROLOGUE
from geosonde.inputs.images import read_images
from geosonde.inputs.scene import Losses, Scene, save_scene
from geosonde.inputs.terrain import load_ground
from geosonde.steps.context import bias_basis, coefficients_for
from geosonde.steps.corrections import choose_set
from geosonde.steps.nwp import store_climatology
from geosonde.steps.task import CLIMATOLOGY, Outcome, SlotTask


def run(task: SlotTask) -> Outcome:
    """Decode the slot, and see that the ground under it is cached, and the climatology if it is to be used."""
    store, settings = task.store("scene"), task.settings
    store.parent.mkdir(parents=True, exist_ok=True)
    area, calibration = settings.regions[task.slot.region].area, settings.satellite.calibration
    with decoding(task.files, area, store.parent, task.threads, calibration) as (scene, losses):
        scene.bias_set, notes = choose_set(task, bias_basis(coefficients_for(task.slot.platform, settings), scene))
        scene.degradation += notes
        save_scene(scene, store)
    if task.forecast == (CLIMATOLOGY,):
        store_climatology(task, task.store(CLIMATOLOGY), task.slot.time)
    load_ground(scene.grid, task.cache, task.threads)
    summary = f"{scene.grid.columns} × {scene.grid.rows} pixels, {len(scene.channels)} channels"
    return Outcome(summary=summary, degradation=scene.degradation, details=losses._asdict())


@contextmanager
def decoding(
    files: Sequence[Path], area: Area, work: Path, threads: int, calibration: str = "nominal", only: Sequence[str] = ()
) -> Iterator[tuple[Scene, Losses]]:
    """Yield an area of the image in some files. Its channels, or `only` some, can be read until the block ends."""
    names = {path: name for path in files if (name := satellite_files.parse_name(path.name))}
    wanted = *only, PROLOGUE, EPILOGUE, ""
    formats = {path: name.format for path, name in names.items() if not only or name.channel in wanted}
    if not formats:
        raise InputError(f"{files[0]}: its slot has none of {', '.join(only)}")
    images = [path for path, kind in formats.items() if kind != satellite_files.MASK]
    is_netcdf = any(path.suffix == ".nc" for path in images)  # its library crashes when threads share it
    with (
        tempfile.TemporaryDirectory(prefix=".unpacked.", dir=work) as scratch,
        dask.config.set(scheduler="synchronous" if is_netcdf else "threads", num_workers=threads),
        warnings.catch_warnings(),
    ):
        warnings.simplefilter("ignore", RuntimeWarning)  # satpy divides by a radiance of zero, to NaN
        if HRIT in formats.values():
            yield read_hrit(images, area, Path(scratch), threads, calibration)
        else:
            with _holding_nothing():
                decoded = read_images(images, area, Path(scratch), calibration, only)
            yield decoded


@contextmanager
def _holding_nothing() -> Iterator[None]:
    """Keep satpy's readers from holding memory and files. netCDF alone would cache a gigabyte of an FCI disc."""
    usual = netCDF4.get_chunk_cache()
    netCDF4.set_chunk_cache(0)
    try:
        yield
    finally:
        netCDF4.set_chunk_cache(*usual)
        gc.collect()  # the readers refer to themselves, and close their files only when collected
