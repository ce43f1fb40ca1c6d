"""`geosonde bench`."""

from importlib.util import find_spec
from pathlib import Path
from typing import Annotated

import typer

from geosonde.errors import SettingsError
from geosonde_daemon.commands.options import Config, Set, files_in, source_of

_PARTS = "chain", "pixels", "daemon", "kernels", "remap"


def bench(
    context: typer.Context,
    paths: Annotated[
        list[Path] | None, typer.Argument(metavar="[PATH]...", help="By default, simulated slots.")
    ] = None,
    region: Annotated[str | None, typer.Option(metavar="NAME", help="By default disc; if simulated, france.")] = None,
    only: Annotated[str, typer.Option(metavar="LIST", help=f"Some of {','.join(_PARTS)}.")] = ",".join(_PARTS),
    config: Config = None,
    overrides: Set = None,
) -> None:
    """Time each step and the whole chain on the newest slot in some files, beside other software."""
    source, parts = source_of(context, config, overrides), only.split(",")
    source.load()
    for name in sorted(set(parts) - set(_PARTS)):
        raise SettingsError(f"--only: {name!r} is not one of {', '.join(_PARTS)}")
    if not all(map(find_spec, ("psutil", "metpy", "pyOptimalEstimation", "pygrib"))):
        raise SettingsError('`geosonde bench` needs an extra: pip install "geosonde[bench]"')
    from geosonde_daemon.bench.chain import run_bench

    run_bench(files_in(paths) if paths else [], region or ("disc" if paths else "france"), parts, source)
