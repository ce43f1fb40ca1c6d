"""The options that several commands take."""

from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from geosonde.errors import SettingsError

if TYPE_CHECKING:
    from geosonde_daemon.configuration import Source

Config = Annotated[Path | None, typer.Option("--config", metavar="FILE", help="The settings file.")]
Set = Annotated[list[str] | None, typer.Option("--set", metavar="SECTION.KEY=VALUE", help="Override a setting.")]
Products = Annotated[str | None, typer.Option(metavar="cma,gii,...", help="What to make, with all that it needs.")]
Regions = Annotated[list[str] | None, typer.Option("--region", metavar="NAME", help="Where; may be repeated.")]


def source_of(context: typer.Context, config: Path | None, overrides: list[str] | None) -> "Source":
    """Return where the settings come from. The two options may stand before the command or after it."""
    from geosonde_daemon.configuration import Source

    return Source(config or context.obj[0], (*context.obj[1], *(overrides or ())))


def files_in(paths: Iterable[Path]) -> list[Path]:
    """Return some files, and those under some folders that are not hidden."""
    found = []
    for path in paths:
        inside = sorted(each for each in path.rglob("[!.]*") if each.is_file()) if path.is_dir() else [path]
        if not inside or not inside[0].is_file():
            raise SettingsError(f"{path}: {'no files in this folder' if path.is_dir() else 'no such file or folder'}")
        found += inside
    return found
