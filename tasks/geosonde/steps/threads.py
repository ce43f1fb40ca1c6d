"""Sharing a step's work among its threads."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache

from threadpoolctl import ThreadpoolController

_libraries = cache(ThreadpoolController)


def in_blocks(work: Callable[[slice], None], count: int, size: int, threads: int) -> None:
    """Call `work` on every `size` of `count` items."""
    blocks = [slice(start, min(start + size, count)) for start in range(0, count, size)]
    # Our threads already fill the cores.
    with _libraries().limit(limits=1), ThreadPoolExecutor(threads) as pool:
        list(pool.map(work, blocks))
