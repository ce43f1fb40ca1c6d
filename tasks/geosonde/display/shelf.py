"""Reading parts of product files."""

from collections.abc import Iterator
from contextlib import contextmanager
from datetime import datetime
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from geosonde.errors import InputError
from geosonde.inputs.grid import ImageGrid
from geosonde.outputs.layers import LAYERS, product_of
from geosonde.physics.constants import Array
from geosonde.steps.task import Slot, list_products, product_name


class Product:
    """An open product."""

    def __init__(self, file: h5py.File) -> None:
        self.file = file

    def text(self, name: str) -> str:
        """Return a global attribute."""
        value = self.file.attrs.get(name, "")
        value = value.item() if isinstance(value, np.ndarray) else value
        return value.decode(errors="replace") if isinstance(value, bytes) else str(value)

    @property
    def remarks(self) -> dict[str, str]:
        """What anyone who is shown its values must be told; each is empty if there is nothing to tell."""
        approximate = self.text("coefficients").partition("approximate: ")[2]
        simulated, degraded = self.text("simulated").partition("yes: ")[2], self.text("degradation")
        return {"simulated": simulated, "degraded": "" if degraded == "none" else degraded, "approximate": approximate}

    @property
    def grid(self) -> ImageGrid:
        """Its grid."""
        x, y = (self.file[name if name in self.file else f"n{name}"][:] for name in "xy")
        mapping, step = (
            self.file["geostationary"].attrs,
            float(max(np.ptp(x), np.ptp(y)) / max(len(x) - 1, len(y) - 1, 1)),
        )
        keys = "longitude_of_projection_origin", "perspective_point_height", "semi_major_axis", "semi_minor_axis"
        placement = float(x[0] - step / 2), float(y[0] + step / 2), step, len(y), len(x)
        return ImageGrid._make(
            (*(mapping[key].item() for key in keys), *placement, mapping["sweep_angle_axis"].decode())
        )

    def values(self, name: str, index: Any = ()) -> Array:
        """Return some of a variable, unpacked; NaN where it is missing."""
        variable = self.file[name]
        stored, about = np.asarray(variable[index]), variable.attrs
        scale, offset = (
            np.float32(np.ravel(about.get(key, usual))[0]) for key, usual in (("scale_factor", 1), ("add_offset", 0))
        )
        return np.where(
            stored == np.ravel(about.get("_FillValue", np.nan))[0], np.float32(np.nan), stored * scale + offset
        )

    def layer(self, name: str, index: Any = ()) -> Array:
        """Return some of a layer, in the units that it is shown in."""
        layer = LAYERS[name]
        if layer.variable not in self.file:
            raise InputError(f"{self.file.filename}: it has no {layer.variable}; the settings left it out")
        values = self.values(layer.variable, index) / np.float32(layer.unit_size)
        return values - self.values(layer.less, index) if layer.less else values

    def meaning(self, name: str, index: Any) -> str:
        """Return in words what one value of a flag means."""
        about = self.file[name].attrs
        words = dict(zip(about["flag_values"].tolist(), about["flag_meanings"].decode().split(), strict=True))
        return str(words.get(int(self.file[name][index]), "unknown")).replace("_", " ")


class Shelf:
    """The products in one folder."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def has(self, product: str, slot: Slot) -> bool:
        """Return whether a product is here, as a file of its own and not a link to elsewhere."""
        path = self.folder / product_name(product, slot)
        return path.parent == self.folder and path.is_file() and not path.is_symlink()

    @contextmanager
    def open(self, name: str, slot: Slot) -> Iterator[Product]:
        """Yield a product, or the product of a layer."""
        path = self.folder / product_name(product_of(name), slot)
        if not self.has(product_of(name), slot):
            raise InputError(f"{path.name} is not there: it was not made, or has been moved to the archive")
        try:
            with h5py.File(path, "r", locking=False) as file:
                yield Product(file)
        except (OSError, KeyError) as error:
            raise InputError(f"{path.name}: cannot be read as a product of this geosonde: {error}") from error

    def series(self, slot: Slot, product: str, since: datetime) -> list[Slot]:
        """Return the slots of the same satellite and region that have a product, from a time up to this one."""
        same = (
            other for other, made in list_products(self.folder).items() if other[:2] == slot[:2] and product in made
        )
        return [other for other in same if since <= other.time <= slot.time]
