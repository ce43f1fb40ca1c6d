"""A settings file as people type it: any common encoding and letter case, and the line that each key is on."""

import codecs
import re
import tomllib
from contextlib import suppress
from pathlib import Path
from typing import Any, Literal, get_args, get_origin

from pydantic import BaseModel

from geosonde.errors import SettingsError
from geosonde.inputs.instrument import instruments, platforms
from geosonde.settings import Channel, Platform, Product, Settings
from geosonde.steps import PRODUCTS

Key = tuple[str, ...]
_MOST_BYTES = 1_000_000  # our own limit


def read_text(path: Path) -> str:
    """Return a text file's content, as whichever editor saved it."""
    try:
        with path.open("rb") as file:
            content = file.read(_MOST_BYTES + 1)
    except OSError as error:
        raise SettingsError(f"{path}: cannot be read: {error.strerror}") from error
    if len(content) > _MOST_BYTES:
        raise SettingsError(f"{path}: over 1 MB, so it is no settings file")
    encoding = {1: "utf-16-le", 0: "utf-16-be"}.get(content[:2].find(0), "utf-8-sig")
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    try:
        text = content.decode(encoding, "surrogateescape" if encoding == "utf-8-sig" else "strict")
    except UnicodeError as error:
        raise SettingsError(f"{path}: not UTF-8 text; save it as UTF-8") from error
    lines = re.split(r"\r\n?|\n", text)
    for number, line in enumerate(lines):
        # Which code page it was cannot be told, and a wrong guess would change a path. In a comment it does no harm.
        if odd := re.search("[\udc80-\udcff]", line):
            if not re.match(r"""([^#"']|"(\\.|[^"\\])*"|'[^']*')*#""", line[: odd.start()]):
                raise SettingsError(f"{path}, line {number + 1}: not UTF-8 text; save the file as UTF-8")
            lines[number] = re.sub("[\udc80-\udcff]", "?", line)
    return "\n".join(lines)


def read_table(path: Path) -> dict[str, Any]:
    """Return a TOML file's content."""
    try:
        return tomllib.loads(read_text(path))
    except tomllib.TOMLDecodeError as error:
        hint = (
            "; in a path, write / for \\, or use single quotes" if re.search(r"hex|'\\'|Unescaped", str(error)) else ""
        )
        raise SettingsError(f"{path}: not valid TOML: {error}{hint}") from error
    except RecursionError as error:
        raise SettingsError(f"{path}: its tables or lists are nested too deeply") from error


def in_our_case(value: Any, kind: Any = Settings, where: Key = ()) -> Any:
    """Return some settings with their keys and fixed words in the schema's letter case. A site's own names are kept."""
    for inner in get_args(kind) if _is_union(kind) else ():
        value = in_our_case(value, inner, where)
    if isinstance(value, str):
        return next((word for word in _words_of(kind) if word.lower() == value.lower()), value)
    if isinstance(value, list) and get_origin(kind) is tuple:
        return [in_our_case(item, get_args(kind)[0], where) for item in value]
    is_section = isinstance(kind, type) and issubclass(kind, BaseModel)
    if not isinstance(value, dict) or not (is_section or get_origin(kind) is dict):
        return value
    table = {}
    for typed, item in value.items():
        if is_section:
            key = typed.lower() if typed.lower() in kind.model_fields else typed
            # A region's own sections are plain tables until they are merged.
            owner = Settings if where[:1] in (("regions",), ("feeds",)) and key in Settings.model_fields else kind
            inner = owner.model_fields[key].annotation if key in kind.model_fields else Any
        else:
            key, inner = in_our_case(typed, get_args(kind)[0]), get_args(kind)[1]
        if key in table:
            raise SettingsError(f"{'.'.join((*where, key))} is given twice, in different letter case")
        table[key] = in_our_case(item, inner, (*where, key))
    return table


def line_of(key: Key, path: Path) -> int | None:
    """Return the line on which a key is set, or failing that the nearest table around it."""
    wanted, section, best = tuple(part.lower() for part in key), tuple[str, ...](), (0, 0)
    with suppress(SettingsError):
        for number, line in enumerate(read_text(path).lower().split("\n"), 1):
            if match := re.match(r"\s*(?:\[([^\]]+)\]|([^#=]+)=)", line):
                parts = tuple(part.strip(" \t\"'") for part in (match[1] or match[2]).split("."))
                section, found = (parts, parts) if match[1] else (section, section + parts)
                if found == wanted[: len(found)] and len(found) > best[0]:
                    best = len(found), number
    return best[1] or None


def _is_union(kind: Any) -> bool:
    return type(None) in get_args(kind) or (hasattr(kind, "__metadata__") and get_args(kind)[0] is not str)


def _words_of(kind: Any) -> list[str]:
    if kind == Channel:
        return [name for instrument in instruments() for name in instrument.thermal]
    if kind in (Platform, Product):
        return list(platforms() if kind == Platform else PRODUCTS)
    return list(get_args(kind)) if get_origin(kind) is Literal else []
