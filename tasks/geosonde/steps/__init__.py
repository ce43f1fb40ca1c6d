"""The steps. Each is a module here with `run(task) -> Outcome`, imported only by the worker that runs it."""

from collections.abc import Iterable
from typing import NamedTuple


class Step(NamedTuple):
    """What a slot's step needs, and whether it makes a product."""

    needs: tuple[str, ...]  # earlier steps of the same slot
    settings: tuple[str, ...]  # the sections that change its result
    is_product: bool = True


# In an order that they can run in. Every slot also needs a forecast, which the step `nwp` makes of each GRIB file.
SLOT_STEPS = {
    "scene": Step(needs=(), settings=(), is_product=False),
    "cma": Step(needs=("scene",), settings=("nwp", "cma")),
    "gii": Step(needs=("scene", "cma"), settings=("nwp", "cma", "gii", "bias")),
    "toz": Step(needs=("scene", "cma", "gii"), settings=("nwp", "cma", "gii", "toz", "bias")),
}
PRODUCTS = tuple(name for name, step in SLOT_STEPS.items() if step.is_product)


def steps_for(products: Iterable[str]) -> list[str]:
    """Return the steps that make these products and all that they depend on, in order."""
    wanted = set(products)
    for name in reversed(SLOT_STEPS):
        if name in wanted:
            wanted.update(SLOT_STEPS[name].needs)
    return [name for name in SLOT_STEPS if name in wanted]
