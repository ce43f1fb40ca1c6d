"""Collecting a retrieval's results. Only the fields that were tried are held, until a whole grid is written."""

import tempfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import numpy as np

from geosonde.outputs.netcdf import Variable
from geosonde.outputs.profiles import profile_variables
from geosonde.physics.constants import N_LEVELS, Array
from geosonde.physics.estimation import Status
from geosonde.physics.trust import Widening
from geosonde.steps.task import Outcome, SlotTask

_NOTABLE_WIDENING = 1.5


class Results:
    """The values of an image's fields, numbered row by row. Threads may add to it at once."""

    def __init__(self, shape: tuple[int, int]) -> None:
        self.status, self.clear_fraction = np.zeros(shape, np.uint8), np.full(shape, np.nan, np.float32)
        self._blocks: list[tuple[Array, dict[str, Array]]] = []
        self._numbers, self._widening = np.empty(0, int), Widening()

    def add(self, numbers: Array, values: Mapping[str, Array]) -> None:
        """Enter some fields' (field,) values, `status` among them."""
        self.status.flat[numbers] = values["status"]
        narrow = {name: each.astype(np.float32) if each.dtype.kind == "f" else each for name, each in values.items()}
        self._blocks.append((numbers, narrow))

    def widen_errors(self) -> Widening:
        """From now on, give standard errors that allow for how all the fields fitted the forecast."""
        self._widening = Widening.of(self.tried)
        return self._widening

    @property
    def numbers(self) -> Array:
        """The fields that were tried, in the order of `tried`."""
        if len(self._numbers) != sum(len(numbers) for numbers, _ in self._blocks):
            self._numbers = np.concatenate([numbers for numbers, _ in self._blocks])
        return self._numbers

    def tried(self, name: str) -> Array:
        """Return a value of every field that was tried; NaN where its block had none."""
        parts = [
            values[name] if name in values else np.full(len(numbers), np.nan, "f4") for numbers, values in self._blocks
        ]
        values = np.concatenate(parts) if parts else np.empty(0, np.float32)
        if (factor := self._widening.factor(name)) != 1:
            values *= factor
        return values

    def grid(self, name: str) -> Array:
        """Return a value of every field; NaN, or for a count 0, where there is none."""
        if name in ("status", "clear_fraction"):
            return getattr(self, name)
        whole = np.full(self.status.shape, *((0, np.uint8) if name == "iterations" else (np.nan, np.float32)))
        whole.reshape(-1)[self.numbers] = self.tried(name)
        return whole

    def summarise(self, path: str, notes: Sequence[str] = ()) -> Outcome:
        """Return how the retrieval went."""
        good = self.tried("status") == Status.RETRIEVED
        details: dict[str, float] = {"attempted": len(good), "retrieved": int(good.sum())}
        summary = f"{details['retrieved']:,} of {len(good):,} fields retrieved"
        if good.any():
            details["residual"] = float(np.median(self.tried("residual")[good]))
            summary += f", median residual {details['residual']:.2f} K"
        if self._widening.air >= _NOTABLE_WIDENING:
            summary += f"; the forecast's humidity errors are {self._widening.air:.1f} times the usual"
        return Outcome([path], summary, list(notes), details)


class ProfileKeeper:
    """Profiles, put aside on disk until the product is written: a disc of them takes a gigabyte."""

    def __init__(self, folder: Path | None, stages: tuple[str, ...]) -> None:
        self._folder, self._stages = folder, stages
        self._blocks: dict[int, tuple[Array, Array]] = {}

    def add(self, numbers: Array, surface_pressure: Array, profiles: Mapping[str, Array]) -> None:
        """Keep some fields' (field, quantity, 54) profiles of each stage, if they are wanted."""
        if self._folder:
            np.save(self._folder / f"{numbers[0]}", np.array([profiles[stage] for stage in self._stages], np.float32))
            self._blocks[numbers[0]] = numbers, surface_pressure

    def variables(self, columns: int) -> dict[str, Variable]:
        """Return them for a product with this many columns of fields."""
        if not self._folder:
            return {}
        blocks = [(np.empty(0, int), np.empty(0)), *(self._blocks[first] for first in sorted(self._blocks))]
        numbers, surface = map(np.concatenate, zip(*blocks, strict=True))
        readers = {stage: partial(self._read, self._folder, index) for index, stage in enumerate(self._stages)}
        return profile_variables(*np.divmod(numbers, columns), surface, readers)

    def _read(self, folder: Path, stage: int, quantity: int) -> Array:
        parts = [np.array(np.load(folder / f"{first}.npy", "r")[stage, :, quantity]) for first in sorted(self._blocks)]
        return np.concatenate([np.empty((0, N_LEVELS), np.float32), *parts])


@contextmanager
def keeping_profiles(task: SlotTask, wanted: bool, stages: tuple[str, ...]) -> Iterator[ProfileKeeper]:
    """Yield a keeper, which keeps nothing unless profiles are `wanted`."""
    with tempfile.TemporaryDirectory(prefix=".profiles.", dir=task.slot.folder(task.work)) as folder:
        yield ProfileKeeper(Path(folder) if wanted else None, stages)
