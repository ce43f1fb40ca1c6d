"""`geosonde init`: a new site's settings and folders."""

from pathlib import Path

import tomlkit

from geosonde.errors import SettingsError
from geosonde.files import written_aside
from geosonde_daemon.configuration import ETC, Source, parse_override, put
from geosonde_daemon.folders import Folders
from geosonde_daemon.settings_text import read_text


def settings_file(folder: Path) -> Path:
    """Return where a site's settings lie."""
    return folder / "etc" / "geosonde.toml"


def create_site(folder: Path, source: Source) -> tuple[Folders, bool]:
    """Make a site from a settings file, by default ours. Return its folders, and whether its settings are new."""
    path = settings_file(folder.absolute())
    is_new = not path.exists()
    if not is_new and (source.file or source.overrides):
        raise SettingsError(f"{path} exists already and is left alone: edit it, or remove it first")
    if is_new:
        template = source._replace(file=source.file or ETC / "geosonde.toml")
        paths = template.load().paths
        document = tomlkit.parse(read_text(template.file or Path()))
        for key, value in map(parse_override, source.overrides):
            # A path was typed from the current folder, and the file's are taken from its own.
            put(document, key, str(getattr(paths, key[1])) if key[0] == "paths" and len(key) == 2 else value)
        with written_aside(path) as staging:
            staging.write_text(tomlkit.dumps(document), encoding="utf-8")
    folders = Folders.of(Source(path).load().paths)
    folders.create()
    return folders, is_new
