"""The fast model's speed on one core, with all eight channels."""

import time
from collections.abc import Callable
from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits

import geosonde
from geosonde.inputs.fitted import load_climatology, load_model
from geosonde.physics import rtm
from geosonde.physics.constants import LEVELS

_RUNS = 25


def main() -> None:
    """Print the median rate, in the retrieval's blocks and through the public function."""
    random, model = np.random.default_rng(0), load_model("Meteosat-10")
    for count in (1984, 20_000):
        profiles = load_climatology().at(random.uniform(-70, 70, count), 200)
        surface = random.uniform(850, 1030, count), profiles[:, 0, -3], 0.98, random.uniform(0, 65, count)
        for jacobians in (False, True):
            calls = {
                "kernel": partial(rtm.simulate, model, profiles, *surface, jacobians=jacobians),
                "geosonde.simulate": partial(
                    geosonde.simulate, "Meteosat-10", LEVELS, *profiles.transpose(1, 0, 2), *surface, jacobians
                ),
            }
            for name, call in calls.items():
                print(f"{name}, {count} profiles, jacobians={jacobians}: {count / _seconds(call):,.0f} profiles/s")


def _seconds(call: Callable[[], object]) -> float:
    times = []
    with threadpool_limits(1):
        for _ in range(_RUNS):
            start = time.perf_counter()
            call()
            times.append(time.perf_counter() - start)
    return float(np.median(times))


if __name__ == "__main__":
    main()
