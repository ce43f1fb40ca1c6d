"""The command line. Each command imports what it needs, so that `--help` and `status` answer at once."""

import json
import os
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from geosonde import __version__
from geosonde.errors import InputError, ServiceError, SettingsError

if TYPE_CHECKING:
    from geosonde.settings import Settings
    from geosonde_daemon.configuration import Source

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)
train = typer.Typer(no_args_is_help=True, help="Fit the files that geosonde ships.", rich_markup_mode=None)
app.add_typer(train, name="train")

Config = Annotated[Path | None, typer.Option("--config", metavar="FILE", help="The settings file.")]
Set = Annotated[list[str] | None, typer.Option("--set", metavar="SECTION.KEY=VALUE", help="Override a setting.")]
Products = Annotated[str | None, typer.Option(metavar="cma,gii,...", help="What to make, with all that it needs.")]
Regions = Annotated[list[str] | None, typer.Option("--region", metavar="NAME", help="Where; may be repeated.")]
Sources = Annotated[
    Path,
    typer.Argument(
        envvar="GEOSONDE_TEST_DATA", exists=True, file_okay=False, help="Laid out as docs/training.md says."
    ),
]
Fitted = Annotated[Path, typer.Option("--out", metavar="DIR", help="Where to write.")]


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"geosonde {__version__}")
        raise typer.Exit


@app.callback()
def _common(
    context: typer.Context,
    config: Config = None,
    overrides: Set = None,
    version: Annotated[bool, typer.Option("--version", callback=_show_version, help="Show the version.")] = False,
) -> None:
    """Cloud mask, humidity, instability and ozone from Meteosat images and a forecast."""
    context.obj = config, overrides or []


def _source(context: typer.Context, config: Path | None, overrides: list[str] | None) -> "Source":
    """Return where the settings come from. The two options may stand before the command or after it."""
    from geosonde_daemon.configuration import Source

    return Source(config or context.obj[0], (*context.obj[1], *(overrides or ())))


def _narrowed(source: "Source", products: str | None, regions: list[str] | None) -> "Settings":
    """Return the settings, with these products and regions in place of any that a feed or a region has."""
    from geosonde_daemon.check import check_startable

    chosen = {"products": None if products is None else [products], "regions": regions}
    lists = {
        key: [item.strip() for text in texts for item in text.split(",")] for key, texts in chosen.items() if texts
    }
    extra = [f"processing.{key}={json.dumps(items)}" for key, items in lists.items()]
    settings = source._replace(overrides=(*source.overrides, *extra)).load()
    check_startable(settings)
    for layer in ("feeds", "regions"):
        own = getattr(settings, layer)
        cleared = {
            name: item.model_copy(update=dict.fromkeys(lists.keys() & dict(item).keys())) for name, item in own.items()
        }
        settings = settings.model_copy(update={layer: cleared})
    return settings


@app.command()
def init(
    context: typer.Context,
    folder: Annotated[Path, typer.Argument(metavar="DIR")],
    config: Config = None,
    overrides: Set = None,
) -> None:
    """Write DIR/etc/geosonde.toml, ready to run, and make the DIR/var tree."""
    import shlex

    from geosonde_daemon.new_site import create_site, settings_file

    folders, is_new = create_site(folder, _source(context, config, overrides))
    print(f"{'Wrote' if is_new else 'Kept'} {settings_file(folder)}")
    print(
        f"Put HRIT files in {folders.satellite}\nand GRIB files in {folders.nwp}\nProducts appear in {folders.export}"
    )
    print(f"Start with: geosonde run --config {shlex.quote(str(settings_file(folder)))}")


@app.command()
def run(context: typer.Context, config: Config = None, overrides: Set = None) -> None:
    """Watch the import folders and make products, until stopped."""
    from geosonde_daemon.service import Service

    Service(_source(context, config, overrides).required()).run()


@app.command()
def process(
    context: typer.Context,
    paths: Annotated[list[Path], typer.Argument(metavar="PATH...", help="HRIT and GRIB files, or folders of them.")],
    out: Annotated[Path, typer.Option(metavar="DIR", help="Where the products go.")],
    products: Products = None,
    regions: Regions = None,
    config: Config = None,
    overrides: Set = None,
) -> None:
    """Make the products of some files, once. Needs no settings file, and leaves its inputs alone."""
    from geosonde_daemon import one_pass

    raise typer.Exit(one_pass.process(_narrowed(_source(context, config, overrides), products, regions), paths, out))


@app.command()
def reprocess(
    context: typer.Context,
    first: Annotated[str, typer.Option("--from", metavar="TIME", help="The first slot, UTC: 2020-09-06T00:00.")],
    last: Annotated[str, typer.Option("--to", metavar="TIME", help="The last slot. A date alone means all that day.")],
    out: Annotated[Path | None, typer.Option(metavar="DIR", help="Instead of the export folder.")] = None,
    products: Products = None,
    regions: Regions = None,
    config: Config = None,
    overrides: Set = None,
) -> None:
    """Make a period's products again from the import folders and the archive. Run it again to resume."""
    from geosonde_daemon import reprocess as redo

    period = redo.parse_period(first, last)
    settings = _narrowed(_source(context, config, overrides).required(), products, regions)
    raise typer.Exit(redo.reprocess(settings, period, out))


@app.command()
def status(
    context: typer.Context,
    as_json: Annotated[bool | None, typer.Option("--json/--text", help="By default, text only on a terminal.")] = None,
    count: Annotated[int, typer.Option(min=1, max=100_000, help="How many recent slots.")] = 20,
    config: Config = None,
    overrides: Set = None,
) -> None:
    """Show recent slots, and what any that is not done waits for. Exits 1 if a region's newest slot failed."""
    from geosonde_daemon.folders import Folders
    from geosonde_daemon.status import as_text, gather

    report = gather(Folders.of(_source(context, config, overrides).required().load().paths), count)
    as_json = not sys.stdout.isatty() if as_json is None else as_json
    print(json.dumps(report, indent=1) if as_json else as_text(report), flush=True)
    raise typer.Exit(int(report["failed"]))


@app.command()
def check(context: typer.Context, config: Config = None, overrides: Set = None) -> None:
    """Verify the settings, folders, permissions and coefficients before a start."""
    from geosonde_daemon.check import check_site, check_startable

    source = _source(context, config, overrides).required()
    check_startable(settings := source.load())
    print(f"ok      settings: {source.file}")
    verdicts = list(check_site(settings))
    for verdict in verdicts:
        print(f"{'ok' if verdict.passed else 'FAILED':8}{verdict.subject}: {verdict.detail}")
    raise typer.Exit(int(not all(verdict.passed for verdict in verdicts)))


@app.command()
def demo(
    context: typer.Context,
    folder: Annotated[Path | None, typer.Argument(metavar="[DIR]", help="By default a new temporary folder.")] = None,
    once: Annotated[bool, typer.Option("--once", help="Exit when the first slots are done.")] = False,
    config: Config = None,
    overrides: Set = None,
) -> None:
    """Run the daemon on a simulated feed, and compare its products with the known truth."""
    from geosonde_daemon.demo import run_demo

    raise typer.Exit(run_demo(folder, _source(context, config, overrides), once))


@train.command("rtm")
def train_rtm(
    context: typer.Context, sources: Sources, out: Fitted, config: Config = None, overrides: Set = None
) -> None:
    """Fit the fast model of each satellite to CRTM's coefficients."""
    from geosonde.training import rtm

    _source(context, config, overrides).load()
    for fit in rtm.train_rtm(sources, out):
        errors = ", ".join(f"{channel} {error:.3f}" for channel, error in fit.errors.items())
        print(f"{fit.path}: {f'K rms on held-out profiles: {errors}' if errors else 'approximate: it has no teacher'}")


@train.command("climatology")
def train_climatology(
    context: typer.Context, sources: Sources, out: Fitted, config: Config = None, overrides: Set = None
) -> None:
    """Fit the climatology that continues forecasts upward."""
    from geosonde.training import climatology

    _source(context, config, overrides).load()
    print(climatology.train_climatology(sources, out))


@train.command("surface")
def train_surface(
    context: typer.Context,
    sources: Sources,
    out: Fitted,
    land_cover: Annotated[Path | None, typer.Option(exists=True, help="MCD12C1's IGBP classes, as GeoTIFF.")] = None,
    elevation: Annotated[Path | None, typer.Option(exists=True, help="ETOPO5, as netCDF.")] = None,
    config: Config = None,
    overrides: Set = None,
) -> None:
    """Fit the emissivities, and given both maps, make the terrain file."""
    from geosonde.training import surface

    _source(context, config, overrides).load()
    if (land_cover is None) != (elevation is None):
        raise SettingsError("give both --land-cover and --elevation, or neither")
    print(surface.train_emissivity(sources, out))
    if land_cover and elevation:
        print(surface.train_terrain(land_cover, elevation, out))


def main() -> None:
    """Run a command. Exit 0 on success, 1 when work failed, and 2 for bad usage or settings."""
    for stream in (sys.stdout, sys.stderr):
        stream.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # our own threads fill the cores
    try:
        app(prog_name="geosonde")
    except (SettingsError, InputError, ServiceError, OSError) as error:
        message = f"{error.filename}: {error.strerror}" if isinstance(error, OSError) and error.filename else error
        print(f"error: {message}", file=sys.stderr)
        sys.exit(2 if isinstance(error, SettingsError) else 1)
