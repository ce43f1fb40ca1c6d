"""Reading the settings: the file, then `--set`, with every mistake reported by name."""

import difflib
import os
import tomllib
from collections.abc import Sequence
from itertools import permutations
from pathlib import Path
from typing import Any, NamedTuple, get_args

from pydantic import BaseModel, ValidationError

from geosonde.errors import SettingsError
from geosonde.inputs.area import Area
from geosonde.settings import FORMAT, Paths, Settings
from geosonde_daemon.folders import Folders
from geosonde_daemon.settings_text import Key, in_our_case, line_of, read_table

_HERE = Path(__file__).parent
ETC = _HERE / "etc" if (_HERE / "etc").is_dir() else _HERE.parents[1] / "etc"  # in a wheel, or in a checkout
_USUAL_PLACES = Path("etc/geosonde.toml"), Path("/etc/geosonde/geosonde.toml")


class Source(NamedTuple):
    """Where the settings come from."""

    file: Path | None
    overrides: tuple[str, ...] = ()

    def required(self) -> "Source":
        """Return this source with a file: the given one, that in GEOSONDE_CONFIG, or one in a usual place."""
        named = self.file or os.environ.get("GEOSONDE_CONFIG")
        file = Path(named) if named else next((path for path in _USUAL_PLACES if path.exists()), None)
        if file is None:
            raise SettingsError("no settings file: give --config FILE, or make one with `geosonde init DIR`")
        return self._replace(file=file.absolute())

    def load(self) -> Settings:
        """Return checked settings, with every path absolute."""
        table = read_table(self.file) if self.file else {}
        try:
            table = in_our_case(table)
        except SettingsError as error:
            raise SettingsError(f"{self.file}: {error}") from None
        if isinstance(table.get("format"), int) and table["format"] > FORMAT:
            raise SettingsError(f"{self.file}: it has format {table['format']}, and this geosonde reads up to {FORMAT}")
        overrides = dict(map(parse_override, self.overrides))
        for key, value in overrides.items():
            put(table, key, value)
        if isinstance(table.setdefault("regions", {}), dict):
            _add_named_regions(table["regions"])
        try:
            settings = Settings.model_validate(in_our_case(table))
        except ValidationError as error:
            raise SettingsError(self._describe(error, list(overrides))) from None
        settings = settings.model_copy(update={"paths": self._absolute(settings.paths, overrides)})
        self._check_together(settings, list(overrides))
        return settings

    def _absolute(self, paths: Paths, overrides: dict[Key, Any]) -> Paths:
        """Take a path in the file from the file's folder, and one on the command line from the current folder."""
        base = self.file.absolute().parent if self.file else Path("etc")
        given = {name: path.expanduser() for name, path in paths if path is not None}
        starts = {name: Path() if ("paths", name) in overrides else base for name in given}
        return Paths(**{name: Path(os.path.abspath(starts[name] / path)) for name, path in given.items()})  # noqa: PTH100

    def _check_together(self, settings: Settings, overridden: list[Key]) -> None:
        """Check what no one setting shows."""
        for feed in dict.fromkeys(["prime", *settings.feeds]):
            for region in settings.regions_of(feed):
                if region not in settings.regions:
                    raise SettingsError(f"unknown region {region!r}; known: {', '.join(sorted(settings.regions))}")
        layers = [(("feeds", feed), feed, "disc") for feed in settings.feeds]
        for prefix, *line in [*((("regions", name), "", name) for name in settings.regions), *layers]:
            try:
                settings.for_slot(*line)
            except ValidationError as error:
                raise SettingsError(self._describe(error, overridden, prefix)) from None
        # Retention empties these folders, so one that held another, or the settings, would destroy it.
        places = {name: path.resolve() for name, path in Folders.of(settings.paths)._asdict().items()}
        for (name, folder), (other, inner) in permutations(places.items(), 2):
            if inner.is_relative_to(folder) and not ({name, other} == {"satellite", "nwp"} and inner == folder):
                raise SettingsError(f"{self._origin}: the {name} folder, {folder}, must not hold the {other} folder")
        kept = self.file, settings.paths.coefficients, settings.paths.background_errors, settings.paths.emissivity_atlas
        for name, folder in places.items():
            for path in filter(None, kept):
                if path.resolve().is_relative_to(folder) and name != "state":
                    raise SettingsError(f"{self._origin}: the {name} folder, {folder}, must not hold {path}")

    @property
    def _origin(self) -> str:
        return str(self.file or "--set")

    def _describe(self, error: ValidationError, overridden: list[Key], prefix: Key = ()) -> str:
        lines: dict[Key, str] = {}
        for problem in error.errors():
            own = tuple(part for part in problem["loc"] if isinstance(part, str) and part != "[key]")
            key = prefix + own
            typed = any(key[: len(other)] == other[: len(key)] for other in overridden)
            if problem["type"] == "extra_forbidden":
                cause = _unknown(own)
            elif problem["type"] == "value_error":
                cause = problem["msg"].removeprefix("Value error, ")
            else:
                expected = problem["msg"].replace("a valid tuple", "a list").replace("Input should", "it should")
                cause = expected if problem["type"] == "missing" else f"{expected}, not {problem['input']!r}"
            line = line_of(key, self.file) if self.file and not typed else None
            place = f" (line {line})" if line else ""
            lines.setdefault(key, f"{'--set' if typed else self._origin}: {'.'.join(key)}: {cause}{place}")
        return "\n".join(lines.values())


def parse_override(text: str) -> tuple[Key, Any]:
    """Return the key and value of `section.key=value`. The value is TOML, or failing that, text."""
    name, equals, value = (part.strip() for part in text.partition("="))
    key = tuple(name.split("."))
    if not equals or not all(key):
        raise SettingsError(f"--set {text}: write it as section.key=value")
    try:
        parsed = tomllib.loads(f"value = {value}")["value"]
    except tomllib.TOMLDecodeError:
        parsed = value
    nested: Any = None
    for part in reversed(key):
        nested = {part: nested}
    nested, typed, key = in_our_case(nested), key, ()
    for _ in typed:
        ((part, nested),) = nested.items()
        key += (part,)
    if key[0] == "paths" and len(key) == 2 and not isinstance(parsed, str):
        parsed = value
    if (
        key[-1] in ("products", "regions", "residual_channels", "layers", "geotiff")
        and len(key) > 1
        and isinstance(parsed, str)
    ):
        parsed = [item.strip() for item in parsed.strip("[]").split(",")]
    return key, parsed


def put(table: Any, key: Key, value: Any) -> None:
    """Set one value in nested tables."""
    for depth, part in enumerate(key[:-1], 1):
        if part not in table:
            table[part] = {}
        table = table[part]
        if not isinstance(table, dict):
            raise SettingsError(f"--set {'.'.join(key)}: {'.'.join(key[:depth])} is a value, not a section")
    table[key[-1]] = value


def _add_named_regions(regions: dict[str, Any]) -> None:
    """Add the regions that we ship. A site's region of the same name takes our area unless it gives its own."""
    for name, area in read_table(ETC / "regions.toml").items():
        own = regions.setdefault(name, {})
        if isinstance(own, dict) and not own.keys() & set(Area.model_fields):
            own.update(area)
    for name, own in regions.items():
        if isinstance(own, dict) and name != "disc" and not own.keys() & set(Area.model_fields):
            raise SettingsError(f"regions.{name} has no area: give south, north, west and east, or a centre and a size")


def _unknown(key: Sequence[str]) -> str:
    """Return the complaint about a key that the schema lacks, with the nearest that it has."""
    model: Any = Settings
    for part in key[:-1]:
        is_section = isinstance(model, type) and issubclass(model, BaseModel)
        model = model.model_fields[part].annotation if is_section else get_args(model)[-1]
    nearest = difflib.get_close_matches(key[-1].lower(), model.model_fields, 1)
    return f"no such setting; {f'did you mean {nearest[0]}?' if nearest else 'known: ' + ', '.join(model.model_fields)}"
