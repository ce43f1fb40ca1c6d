"""What the fields of some GRIB files are, and which steps they make up. No values are decoded here."""

import hashlib
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, NamedTuple

from geosonde.errors import DamagedFileError, InputError
from geosonde.inputs import grib_files
from geosonde.inputs.codes import Message, eccodes, opened
from geosonde.inputs.grib_grids import grid_of
from geosonde.inputs.nwp_grid import Grid
from geosonde.physics.constants import DOBSON_UNIT, GRAVITY

PRESSURE, MODEL, SURFACE = "pressure", "model", "surface"  # kinds of level
TERRAIN = "land", "elevation"  # these hold for every step

_HECTOPASCALS = {"isobaricInhPa": 1.0, "isobaricInPa": 0.01}
_MODEL_LEVELS = "hybrid", "hybridLayer", "generalVerticalLayer"
# ecCodes' short name: our name, and the factor to GRIB's usual units for it.
_ALOFT = {
    "t": ("temperature", 1.0),
    "q": ("specific_humidity", 1.0),
    "r": ("relative_humidity", 1.0),
    "o3": ("ozone", 1.0),
    "o3mr": ("ozone", 1.0),
    "u": ("u", 1.0),
    "v": ("v", 1.0),
    "gh": ("height", 1.0),
    "z": ("height", 1 / GRAVITY),
    "pres": ("pressure", 1.0),
}
_ON_GROUND = {
    "sp": ("surface_pressure", 1.0),
    "pres": ("surface_pressure", 1.0),
    "t": ("skin_temperature", 1.0),
    "skt": ("skin_temperature", 1.0),
    "lsm": ("land", 1.0),
    "orog": ("elevation", 1.0),
    "h": ("elevation", 1.0),
    "z": ("elevation", 1 / GRAVITY),
}
_ANYWHERE = {
    "lnsp": ("log_surface_pressure", 1.0),
    "tozne": ("total_ozone", 1.0),
    "tco3": ("total_ozone", 1 / DOBSON_UNIT),
    "msl": ("sea_level_pressure", 1.0),
    "prmsl": ("sea_level_pressure", 1.0),
}
_ALOFT_NAMES = {name for name, _ in _ALOFT.values()}

Overrides = Mapping[Any, Mapping[str, Any]]  # by our name: the ecCodes keys that pick the field, `scale` and `offset`


class Field(NamedTuple):
    """One field that we can use."""

    name: str
    kind: str
    level: float  # hPa, or a model level's number
    scale: float
    offset: float
    member: int  # of an ensemble
    path: Path
    plain: Path
    spans: grib_files.Spans

    @contextmanager
    def opened(self) -> Iterator[Message]:
        """Yield its message."""
        with _reading(self.path), opened(grib_files.read_field(self.plain, self.spans)) as message:
            yield message


@dataclass
class Outline:
    """One valid time of one run of one model."""

    centre: str
    grid: Grid
    run: datetime
    valid: datetime
    fields: dict[tuple[str, str, float], Field] = field(default_factory=dict)  # by name, kind and level
    members: set[int] = field(default_factory=set)
    unusable: list[str] = field(default_factory=list)  # in words, fields of its files that we want and cannot read

    @property
    def model(self) -> str:
        """A name for the centre and the grid. Finer grids sort first, and `g` marks a global one."""
        digest = hashlib.sha256(repr((self.centre, self.grid)).encode()).hexdigest()[:6]
        return f"{self.grid.spacing:07.0f}{'g' if self.grid.is_global else 'r'}{digest}"

    @property
    def key(self) -> str:
        """What tells it from every other step."""
        return f"{self.run:%Y%m%dT%H%MZ}_{self.valid:%Y%m%dT%H%MZ}_{self.model}"

    @property
    def paths(self) -> list[Path]:
        """The files that its fields are in."""
        return sorted({each.path for each in self.fields.values()})

    @property
    def names(self) -> set[str]:
        """The names of its fields."""
        return {name for name, _, _ in self.fields}

    def levels(self, name: str, kind: str) -> dict[float, Field]:
        """Return a quantity's fields on one kind of level, top first."""
        return {key[2]: each for key, each in sorted(self.fields.items()) if key[:2] == (name, kind)}


def outline_steps(paths: Iterable[Path], scratch: Path, overrides: Overrides) -> list[Outline]:
    """Return the steps in some files, in order of time. Of two copies of a field, the later file's wins."""
    steps: dict[tuple, Outline] = {}
    unusable: dict[str, None] = {}
    for path in (paths := list(paths)):
        for key, found in _read_file(path, scratch, overrides, unusable):
            step, place = steps.setdefault(key, Outline(*key)), found[:3]
            step.members.add(found.member)
            if place not in step.fields or found.member <= step.fields[place].member:
                step.fields[place] = found
    if not steps:
        cause = "; ".join(unusable) or "it has no temperature, humidity or other field that geosonde uses"
        raise InputError(f"{paths[0]}: {cause}")
    terrain = {step.model: {} for step in steps.values()}  # type: dict[str, dict]
    for step in steps.values():
        terrain[step.model] |= {key: each for key, each in step.fields.items() if key[0] in TERRAIN}
    weather = {step.model for step in steps.values() if step.names - set(TERRAIN)}
    kept = [step for step in steps.values() if step.names - set(TERRAIN) or step.model not in weather]
    for step in kept:
        step.fields, step.unusable = terrain[step.model] | step.fields, list(unusable)
    return sorted(kept, key=lambda step: step.key)


def _read_file(path: Path, scratch: Path, overrides: Overrides, unusable: dict) -> Iterator[tuple[tuple, Field]]:
    plain = grib_files.plain_form(path, scratch)
    for spans in grib_files.find_fields(path, plain):
        with _reading(path), opened(grib_files.read_field(plain, spans)) as message:
            if not (identity := _identify(message, overrides)):
                continue
            try:
                grid = grid_of(message)
            except InputError as error:
                unusable[f"its {identity[0].replace('_', ' ')} is {error}"] = None
                continue
            run, valid = (_time(message[f"{kind}Date"], message[f"{kind}Time"]) for kind in ("data", "validity"))
            member = message.get("perturbationNumber", 0)
            yield (str(message["centre"]), grid, run, valid), Field(*identity, member, path, plain, spans)


def _identify(message: Message, overrides: Overrides) -> tuple[str, str, float, float, float] | None:
    """Return the first five of a `Field`, if we have a use for it."""
    surface, level = message["typeOfLevel"], message.get("level", 0.0, float)
    kind = PRESSURE if surface in _HECTOPASCALS else MODEL if surface in _MODEL_LEVELS else SURFACE
    level *= _HECTOPASCALS.get(surface, 1)
    for name, keys in overrides.items():
        picks = {key: value for key, value in keys.items() if key not in ("scale", "offset")}
        aloft = name in _ALOFT_NAMES
        if not (aloft and kind == SURFACE) and all(message.get(k, None, type(v)) == v for k, v in picks.items()):
            return name, kind if aloft else SURFACE, level * aloft, keys.get("scale", 1.0), keys.get("offset", 0.0)
    short = message["shortName"]
    # ECMWF keeps its orography on model level 1, and HARMONIE its surface at a height of 0 m.
    grounded = surface == "surface" or (surface, level) == ("heightAboveGround", 0)
    grounded |= (short, surface, level) == ("z", "hybrid", 1)
    table = _ANYWHERE if short in _ANYWHERE else _ON_GROUND if grounded else _ALOFT if kind != SURFACE else {}
    if short not in table or table[short][0] in overrides or message["stepType"] != "instant":
        return None
    name, scale = table[short]
    return (name, kind, level, scale, 0.0) if table is _ALOFT else (name, SURFACE, 0.0, scale, 0.0)


def _time(date: int, time: int) -> datetime:
    return datetime.strptime(f"{date:08d}{time:04d}", "%Y%m%d%H%M").replace(tzinfo=UTC)


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except FileNotFoundError as error:
        raise InputError(f"{path}: removed before it was read") from error
    except (eccodes.GribInternalError, RuntimeError, ValueError) as error:
        raise DamagedFileError(f"{path}: damaged GRIB: {error}") from error
