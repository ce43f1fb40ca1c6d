"""The steps. Each is a module here with `run(task) -> Outcome`, imported only by the worker that runs it."""

from collections.abc import Iterable
from typing import NamedTuple


class Step(NamedTuple):
    """What a slot's step needs, and what it makes."""

    needs: tuple[str, ...]  # earlier steps of the same slot
    settings: tuple[str, ...]  # the sections that change its result
    prefix: str  # of its product's file name; empty if it makes none
    fitted: tuple[str, ...] = ()  # the files of `inputs.fitted.Coefficients` that it uses besides the fast model
    earlier: int = 0  # how many images before the slot's it needs


# In an order that they can run in. Every slot also needs a forecast, which the step `nwp` makes of each GRIB file.
SLOT_STEPS = {
    "scene": Step(needs=(), settings=("bias_correction", "rtm"), prefix=""),
    "cma": Step(needs=("scene",), settings=("nwp", "rtm", "cma"), prefix="S_NWC_CMA"),
    "gii": Step(
        needs=("scene", "cma"), settings=("nwp", "rtm", "cma", "gii", "bias"), prefix="geosonde_GII", fitted=("errors",)
    ),
    "toz": Step(
        needs=("scene", "cma", "gii"),
        settings=("nwp", "rtm", "cma", "gii", "toz", "bias"),
        prefix="geosonde_TOZ",
        fitted=("errors",),
    ),
    "ishai": Step(
        needs=("scene", "cma"),
        settings=("nwp", "rtm", "cma", "ishai", "bias"),
        prefix="S_NWC_iSHAI",
        fitted=("errors", "ishai"),
    ),
    "ctth": Step(needs=("scene", "cma"), settings=("nwp", "rtm", "cma", "bias"), prefix="S_NWC_CTTH"),
    "amv": Step(
        needs=("scene", "cma"), settings=("nwp", "rtm", "cma", "amv", "bias"), prefix="geosonde_AMV", earlier=2
    ),
    "rtm": Step(needs=("scene",), settings=("nwp", "rtm"), prefix="geosonde_RTM"),
    "bias": Step(needs=("scene", "cma"), settings=("bias_correction",), prefix=""),
}
PRODUCTS = tuple(name for name, step in SLOT_STEPS.items() if step.prefix)
USUAL_PRODUCTS = tuple(name for name in PRODUCTS if name != "rtm")  # its files are large, and few need them


def steps_for(products: Iterable[str], learn_bias: bool = False) -> list[str]:
    """Return the steps that make these products and all that they need, in order; then `bias`, if it would serve."""
    wanted = set(products)
    for name in reversed(SLOT_STEPS):
        if name in wanted:
            wanted.update(SLOT_STEPS[name].needs)
    if learn_bias and any("bias" in SLOT_STEPS[name].settings for name in wanted):
        wanted.add("bias")
    return [name for name in SLOT_STEPS if name in wanted]
