"""`geosonde sounding`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from geosonde.errors import InputError, SettingsError
from geosonde_daemon.commands.options import Config, Set, source_of

if TYPE_CHECKING:
    from geosonde.steps.task import Slot

_SIDE = 96  # pixels of the image that are decoded around the place, enough for the cloud mask's neighbours


def sounding(
    context: typer.Context,
    latitude: Annotated[float, typer.Argument(metavar="LAT", min=-90, max=90)],
    longitude: Annotated[float, typer.Argument(metavar="LON", min=-180, max=360)],
    paths: Annotated[
        list[Path] | None, typer.Argument(metavar="[PATH]...", help="By default, the site's slots.")
    ] = None,
    time: Annotated[str | None, typer.Option("--time", metavar="TIME", help="By default, the newest slot.")] = None,
    plot: Annotated[Path | None, typer.Option(metavar="FILE", help="Draw a skew-T: .png, .svg or .pdf.")] = None,
    config: Config = None,
    overrides: Set = None,
) -> None:
    """Print or plot the retrieved sounding at one place, from a site or from satellite and GRIB files."""
    import contextlib
    import sys
    import tempfile

    from geosonde_daemon import one_pass
    from geosonde_daemon.folders import Folders

    if latitude != latitude or longitude != longitude or (plot and plot.suffix not in (".png", ".svg", ".pdf")):
        raise SettingsError("give a latitude and a longitude in degrees, and for --plot a .png, .svg or .pdf file")
    source = source_of(context, config, overrides)
    if not paths:
        folders = Folders.of(source.required().load().paths)
        return _show(_find(folders.export, folders.work, folders.cache, latitude, longitude, time), plot)
    area = f"latitude = {latitude}, longitude = {longitude}, width = {_SIDE}, height = {_SIDE}"
    own = f"regions.point={{{area}}}", "processing.regions=point", "processing.products=gii", "feeds={}"
    settings = source._replace(overrides=(*source.overrides, *own, "output={bufr = false, pictures = false}")).load()
    found = []
    with tempfile.TemporaryDirectory() as out, contextlib.redirect_stdout(sys.stderr):

        def look(work: Path, cache: Path) -> None:
            found.append(_find(Path(out), work, cache, latitude, longitude, time))

        one_pass.process(settings, paths, Path(out), Folders.of(settings.paths).bias if source.file else None, look)
    return _show(found[0], plot)


def _find(export: Path, work: Path, cache: Path, latitude: float, longitude: float, time: str | None) -> dict[str, Any]:
    import numpy as np

    from geosonde.display.points import values_at
    from geosonde.display.shelf import Shelf
    from geosonde.steps.recall import profiles_at

    shelf = Shelf(export)
    for slot in _candidates(export, time):
        with shelf.open("gii", slot) as product:
            grid, remarks = product.grid, product.remarks
        if grid.holds(*grid.position(latitude, longitude)):
            found = profiles_at(work, cache, slot, np.array([latitude]), np.array([longitude]))
            if np.isfinite(found["pressure"]).all():
                title = f"{latitude:.2f}° N, {longitude:.2f}° E; {slot} UTC"
                return found | values_at(shelf, slot, latitude, longitude) | {"title": title, "remarks": remarks}
    raise InputError(f"no GII{f' of {time}' * bool(time)} covers {latitude:g}° N, {longitude:g}° E")


def _candidates(export: Path, time: str | None) -> list["Slot"]:
    from geosonde.steps.task import list_products
    from geosonde_daemon.records import typed_time

    wanted = typed_time("--time", time) if time else None
    return [slot for slot, made in list_products(export).items() if "gii" in made and wanted in (None, slot.time)][::-1]


def _show(found: dict[str, Any], plot: Path | None) -> None:
    from geosonde.display.sounding import as_text, draw_skew_t

    print(as_text(found))
    if plot:
        draw_skew_t(found, plot)
