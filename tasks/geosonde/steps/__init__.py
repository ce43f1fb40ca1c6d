"""The steps. Each is a module here with `run(task) -> Outcome`, imported only by the worker that runs it."""

from collections.abc import Iterable
from typing import NamedTuple


class Step(NamedTuple):
    """What a slot's step needs, and what it makes."""

    needs: tuple[str, ...]  # earlier steps of the same slot
    settings: tuple[str, ...]  # the sections that change its result
    prefix: str  # of its product's file name; empty if it makes none


# In an order that they can run in. Every slot also needs a forecast, which the step `nwp` makes of each GRIB file.
SLOT_STEPS = {
    "scene": Step(needs=(), settings=(), prefix=""),
    "cma": Step(needs=("scene",), settings=("nwp", "cma"), prefix="S_NWC_CMA"),
    "gii": Step(needs=("scene", "cma"), settings=("nwp", "cma", "gii", "bias"), prefix="geosonde_GII"),
    "toz": Step(needs=("scene", "cma", "gii"), settings=("nwp", "cma", "gii", "toz", "bias"), prefix="geosonde_TOZ"),
}
PRODUCTS = tuple(name for name, step in SLOT_STEPS.items() if step.prefix)


def steps_for(products: Iterable[str]) -> list[str]:
    """Return the steps that make these products and all that they depend on, in order."""
    wanted = set(products)
    for name in reversed(SLOT_STEPS):
        if name in wanted:
            wanted.update(SLOT_STEPS[name].needs)
    return [name for name in SLOT_STEPS if name in wanted]
