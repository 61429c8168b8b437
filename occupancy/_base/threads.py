"""Spread a batch of compiled, GIL-free calls over torch's number of threads."""

import functools
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import torch

# Waking a thread takes some tens of microseconds, so each must get more work than that.
_LEAST_MICROSECONDS = 150.0


@functools.cache
def _pool(process: int, workers: int) -> ThreadPoolExecutor:
    """One per process: a forked child inherits a pool but none of its threads."""
    return ThreadPoolExecutor(workers, thread_name_prefix="occupancy")


def threads_for(members: int, microseconds_each: float) -> int:
    """How many threads are worth waking."""
    pieces = min(members, int(members * microseconds_each / _LEAST_MICROSECONDS))
    return min(pieces, torch.get_num_threads()) if pieces > 1 else 1


def on_threads(work: Callable[[], None], threads: int) -> None:
    """Call `work`, which takes from a shared supply until none is left, on so many threads."""
    pool = _pool(os.getpid(), torch.get_num_threads() - 1) if threads > 1 else None
    helpers = [pool.submit(work) for _ in range(threads - 1)] if pool else []
    try:
        work()
    finally:
        for helper in helpers:
            if not helper.cancel():
                helper.result()


def from_queue(work: Callable[[np.ndarray], None], members: int, microseconds_each: float) -> None:
    """Call `work` in each thread that is worth waking, with one queue of `threads_jit.py`."""
    on_threads(
        functools.partial(work, np.zeros(1, np.int64)), threads_for(members, microseconds_each)
    )
