"""`geosonde train` and `geosonde validate`."""

from pathlib import Path
from typing import Annotated

import typer

from geosonde.errors import SettingsError
from geosonde_daemon.commands.options import Config, Set, files_in, source_of

train = typer.Typer(no_args_is_help=True, help="Fit the files that geosonde ships.", rich_markup_mode=None)

_SOURCES = typer.Argument(envvar="GEOSONDE_TEST_DATA", exists=True, file_okay=False, help="As docs/training.md says.")
_MAYBE_SOURCES = typer.Argument(envvar="GEOSONDE_TEST_DATA", help="As docs/training.md says.")
Sources = Annotated[Path, _SOURCES]
Fitted = Annotated[Path, typer.Option("--out", metavar="DIR", help="Where to write.")]
Platforms = Annotated[list[str] | None, typer.Option("--platform", metavar="NAME", help="By default, all.")]
LandCover = Annotated[Path | None, typer.Option(exists=True, help="MCD12C1's IGBP classes, as GeoTIFF.")]
Elevation = Annotated[Path | None, typer.Option(exists=True, help="ETOPO5, as netCDF.")]


@train.command("climatology")
def train_climatology(
    context: typer.Context, sources: Sources, out: Fitted, config: Config = None, overrides: Set = None
) -> None:
    """Fit the climatology that continues forecasts upward."""
    from geosonde.training import climatology

    source_of(context, config, overrides).load()
    print(climatology.train_climatology(sources, out))


@train.command("surface")
def train_surface(
    context: typer.Context,
    sources: Sources,
    out: Fitted,
    land_cover: LandCover = None,
    elevation: Elevation = None,
    config: Config = None,
    overrides: Set = None,
) -> None:
    """Fit the emissivities, and given both maps, make the terrain file."""
    from geosonde.training import surface

    source_of(context, config, overrides).load()
    if (land_cover is None) != (elevation is None):
        raise SettingsError("give both --land-cover and --elevation, or neither")
    for platform in surface.STANDING_FOR_INSTRUMENTS:
        print(surface.train_emissivity(sources, out, platform))
    if land_cover and elevation:
        print(surface.train_terrain(land_cover, elevation, out))


@train.command("rtm")
def train_rtm(
    context: typer.Context,
    sources: Sources,
    out: Fitted,
    config: Config = None,
    overrides: Set = None,
    platforms: Platforms = None,
) -> None:
    """Fit the fast model of each satellite to CRTM's coefficients, or with rtm.backend = "rttov" to RTTOV."""
    from geosonde.steps.context import coefficients_for
    from geosonde.training import rtm

    settings = source_of(context, config, overrides).load()
    rttov = (lambda name: coefficients_for(name, settings).model) if settings.rtm.backend == "rttov" else None
    for fit in rtm.train_rtm(sources, out, _known(platforms) if platforms else (), rttov):
        errors = ", ".join(f"{channel} {error:.3f}" for channel, error in fit.errors.items())
        print(f"{fit.path}: {f'K rms on held-out profiles: {errors}' if errors else 'approximate: it has no teacher'}")


@train.command("retrieval")
def train_retrieval(
    context: typer.Context,
    out: Fitted,
    sources: Annotated[Path | None, _MAYBE_SOURCES] = None,
    forecasts: Annotated[list[Path] | None, typer.Option(metavar="PATH", help="A site's own, in GRIB.")] = None,
    analyses: Annotated[list[Path] | None, typer.Option(metavar="PATH", help="Of the same valid times.")] = None,
    platforms: Platforms = None,
    config: Config = None,
    overrides: Set = None,
) -> None:
    """Fit the error covariances, EOFs and regressions: to SOURCES, or to your own forecasts and analyses."""
    from geosonde.training import sources as drawn

    settings, wanted = source_of(context, config, overrides).load(), _known(platforms)
    if forecasts and analyses:
        written = drawn.train_on_pairs(files_in(forecasts), files_in(analyses), wanted, settings, out)
    elif sources and not (forecasts or analyses):
        written = drawn.train_on_sources(sources, wanted, settings, out)
    else:
        raise SettingsError("give both --forecasts and --analyses, or else SOURCES")
    for path in written:
        print(path, flush=True)


@train.command("all")
def train_all(
    context: typer.Context,
    sources: Sources,
    out: Fitted,
    land_cover: LandCover = None,
    elevation: Elevation = None,
    config: Config = None,
    overrides: Set = None,
) -> None:
    """Fit everything, in order."""
    train_climatology(context, sources, out, config, overrides)
    train_surface(context, sources, out, land_cover, elevation, config, overrides)
    train_rtm(context, sources, out, config, overrides)
    overrides = [*(overrides or ()), f"paths.coefficients={out}"]
    train_retrieval(context, out, sources, config=config, overrides=overrides)


def validate(
    context: typer.Context,
    sources: Annotated[Path | None, _MAYBE_SOURCES] = None,
    out: Annotated[Path, typer.Option(metavar="DIR", help="Where the report goes.")] = Path("validation"),
    against: Annotated[list[Path] | None, typer.Option(metavar="PATH", help="Soundings, or GRIB analyses.")] = None,
    products: Annotated[list[Path] | None, typer.Option(metavar="PATH", help="By default, the site's.")] = None,
    field: Annotated[Path | None, typer.Option(exists=True, help="Simulate from this GRIB file.")] = None,
    platform: Annotated[str, typer.Option(help="The satellite to simulate.")] = "Meteosat-10",
    cases: Annotated[int, typer.Option(min=100, max=500_000, help="How many fields to simulate.")] = 30_000,
    ozone_errors: Annotated[bool, typer.Option("--ozone-errors", help="Add 3 % to the displacement's.")] = False,
    config: Config = None,
    overrides: Set = None,
) -> None:
    """Score the retrievals on scenes simulated from SOURCES, or with --against, score a site's products."""
    from geosonde.validation import report, simulated, site
    from geosonde.validation.products import list_products
    from geosonde_daemon.folders import Folders

    source = source_of(context, config, overrides)
    if against:
        settings = (source if products else source.required()).load()
        folders = Folders.of(settings.paths)
        listed = list_products(files_in(products) if products else [folders.export, folders.archive])
        result = site.validate_site(listed, files_in(against), settings)
    elif sources and not products:
        result = simulated.validate_simulated(sources, field, _known([platform])[0], cases, source.load(), ozone_errors)
    else:
        raise SettingsError("give --against to score products, or SOURCES (see docs/training.md) to simulate scenes")
    print(f"{report.write_report(result, out)}\n\nThe report is {out / 'report.html'}")


def _known(platforms: list[str] | None) -> list[str]:
    from geosonde.inputs import instrument

    known = instrument.platforms()
    for name in set(platforms or ()) - set(known):
        raise SettingsError(f"--platform: {name!r} is not one of {', '.join(known)}")
    return platforms or [name for name, platform in known.items() if not platform.like]
