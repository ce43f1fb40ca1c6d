"""A layer as a PNG with its legend, and the last few of them as a loop."""

import math
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from geosonde.display import maps
from geosonde.display.shelf import Shelf
from geosonde.files import written_aside
from geosonde.inputs.instrument import platforms
from geosonde.outputs.layers import LAYERS, WIND_BANDS, WIND_LIMITS
from geosonde.steps.task import Slot

_MOST_PIXELS, _LEAST_WIDTH, _FOOT = 1300, 560, 84
_INKS = {
    "text": "#f0f3f6",
    "coasts": "#000000",
    "borders": "#3c3c3c",
    "warning": "#ffb454",
    "shore": "#9fb0bf",
    **WIND_BANDS,
}
_INK = {name: number for number, name in enumerate(_INKS, maps.PALETTE_SIZE)}
_BARB = 22  # pixels


def stem_of(layer: str, slot: Slot) -> str:
    """Return the name of a layer's picture, without its ending."""
    return f"{layer.replace('.', '-')}_{platforms()[slot.platform].code}_{slot.region}_{slot.time:%Y%m%dT%H%M%S}Z"


def write_quick_look(shelf: Shelf, slot: Slot, layer: str, folder: Path, frames: int) -> None:
    """Write a picture, and if there are others of its series, a loop of the newest so many."""
    with written_aside(folder / f"{stem_of(layer, slot)}.png") as staging:
        _compose(shelf, slot, layer).save(staging, "PNG", compress_level=2)
    series, pictures = stem_of(layer, slot).rpartition("_")[0], []
    for path in sorted(folder.glob(f"{series}_*Z.png"))[-frames:] if frames else ():
        with suppress(OSError), Image.open(path) as picture:  # retention may just have removed it
            pictures.append(picture.copy())
    if len(pictures := [each for each in pictures if each.size == pictures[-1].size]) > 1:
        options: dict[str, Any] = {"append_images": pictures[1:], "duration": [250] * (len(pictures) - 1) + [1200]}
        with written_aside(folder / f"{series}_loop.gif") as staging:
            pictures[0].save(staging, "GIF", save_all=True, loop=0, optimize=False, **options)


def _compose(shelf: Shelf, slot: Slot, name: str) -> Image.Image:
    with shelf.open("cma", slot) as mask, shelf.open(name, slot) as product:
        grid, remarks = mask.grid, product.remarks
    every, layer = -(-max(grid.shape) // _MOST_PIXELS), LAYERS[name]
    larger = max(min(_LEAST_WIDTH * 2 // max(grid.shape), 8), 1)
    drawn, zoom = maps.draw(shelf, slot, name, every=every), larger / every
    drawn = drawn.resize((drawn.width * larger, drawn.height * larger), Image.Resampling.NEAREST)
    picture = Image.new("P", (max(drawn.width, _LEAST_WIDTH), drawn.height + _FOOT), maps.NO_IMAGE)
    picture.putpalette(bytes(drawn.getpalette() or ()) + b"".join(bytes.fromhex(ink[1:]) for ink in _INKS.values()))
    picture.paste(drawn)
    pen, top = ImageDraw.Draw(picture), drawn.height
    for kind in ("borders", "coasts"):
        points = maps.outlines(grid, kind, zoom >= 1) * zoom
        ink = _INK[kind if layer.scale and not name.startswith("ctth") else "shore"]
        for line in np.split(points, np.flatnonzero(np.isnan(points[:, 0]))):
            if len(line) > 2:
                pen.line(line[np.isfinite(line[:, 0])].ravel().tolist(), ink)
    if name == "amv.wind":
        _draw_barbs(pen, maps.barbs(shelf, slot, grid), zoom)
    pen.rectangle((0, top, *picture.size), maps.NO_IMAGE)  # lines run on past the map's edge

    def write(x: float, y: int, text: str, ink: str = "text", anchor: str = "la") -> None:
        pen.text((x, top + y), text, _INK[ink], ImageFont.load_default(14), anchor)

    write(8, 4, f"{layer.title}{f' ({layer.units})' * bool(layer.units)}   {slot} UTC")
    marks = ("SIMULATED", "DEGRADED: see the file's attributes", "approximate coefficients")
    write(8, 64, "   ".join(mark for mark, said in zip(marks, remarks.values(), strict=True) if said), "warning")
    if layer.scale:
        shades = np.linspace(maps.FIRST_COLOUR, maps.PALETTE_SIZE - 1, 480).round()
        for x, shade in enumerate(shades.astype(int).tolist(), 30):
            pen.line((x, top + 27, x, top + 41), shade)
        for share in np.linspace(0, 1, 5):
            write(30 + 480 * share, 44, f"{np.interp(share, [0, 1], layer.scale[1:]):g}", anchor="ma")
    for number, band in enumerate(WIND_BANDS if name == "amv.wind" else ()):
        write(8 + 150 * number, 32, band, band)
    return picture


def _draw_barbs(pen: ImageDraw.ImageDraw, winds: dict[str, Any], zoom: float) -> None:
    """Draw the best wind of each small square: a flag for 50 knots, a feather for 10 and half of one for 5."""
    taken = set()
    for column, row, angle, knots, pressure, side in zip(*winds.values(), strict=True):
        start, along = complex(column, row) * zoom, complex(math.cos(angle), math.sin(angle))
        if (cell := (start.real // _BARB, start.imag // _BARB)) in taken:
            continue
        taken.add(cell)
        ink, end, feather = (
            _INK[list(WIND_BANDS)[np.searchsorted(WIND_LIMITS, pressure)]],
            start + _BARB * along,
            along * (3 + 8j * side),
        )
        strokes, (flags, rest) = [[start, end]], divmod(round(knots / 5), 10)
        for size in [2] * flags + [1] * (rest // 2) + [0.5] * (rest % 2):
            strokes.append([end, end + min(size, 1) * feather, end - 4 * along * (size == 2)])
            end -= along * (6 if size == 2 else 3.5)
        for stroke in strokes:
            pen.polygon([(point.real, point.imag) for point in stroke], ink)
