"""The command line. Each command imports what it needs, so that `--help` and `status` answer at once."""

import json
import os
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from geosonde import __version__
from geosonde.errors import InputError, ServiceError, SettingsError
from geosonde_daemon.commands import bench, fitting, sounding
from geosonde_daemon.commands.options import Config, Products, Regions, Set, files_in, source_of

if TYPE_CHECKING:
    from geosonde.settings import Settings
    from geosonde_daemon.configuration import Source

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)
app.add_typer(fitting.train, name="train")
app.command()(fitting.validate)
app.command()(bench.bench)
app.command(context_settings={"ignore_unknown_options": True})(sounding.sounding)  # so that -7.5 is a longitude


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
    """Humidity, instability, ozone, cloud and winds from geostationary images and a forecast."""
    context.obj = config, overrides or []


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

    folders, is_new = create_site(folder, source_of(context, config, overrides))
    print(f"{'Wrote' if is_new else 'Kept'} {settings_file(folder)}")
    print(f"Put satellite files in {folders.satellite}\nand GRIB files in {folders.nwp}")
    print(f"Products appear in {folders.export}")
    print(f"Start with: geosonde run --config {shlex.quote(str(settings_file(folder)))}")


@app.command()
def run(context: typer.Context, config: Config = None, overrides: Set = None) -> None:
    """Watch the import folders and make products, until stopped."""
    from geosonde_daemon.service import Service

    Service(source_of(context, config, overrides).required()).run()


@app.command()
def process(
    context: typer.Context,
    paths: Annotated[list[Path], typer.Argument(metavar="PATH...", help="Satellite and GRIB files, or folders.")],
    out: Annotated[Path, typer.Option(metavar="DIR", help="Where the products go.")],
    products: Products = None,
    regions: Regions = None,
    config: Config = None,
    overrides: Set = None,
    first: Annotated[str | None, typer.Option("--from", metavar="TIME", help="Earlier slots only serve winds.")] = None,
) -> None:
    """Make the products of some files, once. Needs no settings file, and leaves its inputs alone."""
    from geosonde_daemon import one_pass
    from geosonde_daemon.folders import Folders
    from geosonde_daemon.records import typed_time

    settings = _narrowed(source := source_of(context, config, overrides), products, regions)
    history, start = Folders.of(settings.paths).bias if source.file else None, first and typed_time("--from", first)
    raise typer.Exit(one_pass.process(settings, paths, out, history, first=start or None))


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
    settings = _narrowed(source_of(context, config, overrides).required(), products, regions)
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

    report = gather(Folders.of(source_of(context, config, overrides).required().load().paths), count)
    as_json = not sys.stdout.isatty() if as_json is None else as_json
    print(json.dumps(report, indent=1) if as_json else as_text(report), flush=True)
    raise typer.Exit(int(report["failed"]))


@app.command()
def bias(
    context: typer.Context,
    as_json: Annotated[bool, typer.Option("--json/--text")] = False,
    count: Annotated[int, typer.Option(min=1, max=100_000, help="How many recent sets.")] = 20,
    config: Config = None,
    overrides: Set = None,
) -> None:
    """Show the bias corrections that the site has learned."""
    from geosonde_daemon.bias_report import as_text, gather
    from geosonde_daemon.folders import Folders

    settings = source_of(context, config, overrides).required().load()
    report = gather(Folders.of(settings.paths), settings, count)
    print(json.dumps(report, indent=1) if as_json else as_text(report))


@app.command()
def check(
    context: typer.Context,
    files: Annotated[list[Path] | None, typer.Argument(metavar="[FILE]...", help="GRIB or satellite files.")] = None,
    config: Config = None,
    overrides: Set = None,
) -> None:
    """Verify the settings, folders and coefficients before a start; or say whether some files will do."""
    from geosonde_daemon.check import check_site, check_startable

    source = source_of(context, config, overrides)
    if files:
        from geosonde_daemon.inspection import check_files

        verdicts = check_files(files_in(files), source.load())
    else:
        check_startable(settings := source.required().load())
        print(f"ok      settings: {source.required().file}")
        verdicts = check_site(settings)
    failed = False
    for subject, passed, detail in verdicts:
        print(f"{'ok' if passed else 'FAILED':8}{subject}: {detail}".replace("\n", "\n" + " " * 10), flush=True)
        failed |= not passed
    raise typer.Exit(int(failed))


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

    raise typer.Exit(run_demo(folder, source_of(context, config, overrides), once))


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
