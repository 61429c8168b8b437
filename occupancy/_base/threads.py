"""Spread a batch of compiled, GIL-free calls over torch's number of threads."""

import contextlib
import functools
import os
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import torch

from occupancy._base.crew_jit import IS_OPEN, serve

# Waking a thread takes some tens of microseconds, so each must get more work than that.
_LEAST_MICROSECONDS = 150.0
_LOOKS, _NAP = 100_000, 1e-4  # an idle helper spins for some tens of microseconds, and then sleeps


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


@contextlib.contextmanager
def with_crew(board: np.ndarray, pieces: int) -> Iterator[None]:
    """Meanwhile, other threads take pieces of the loops that this one posts: see `crew_jit.py`."""

    def assist() -> None:
        while serve(board, _LOOKS):
            time.sleep(_NAP)

    board[:], board[IS_OPEN], others = 0, 1, torch.get_num_threads() - 1
    helpers = [_pool(os.getpid(), others).submit(assist) for _ in range(min(pieces - 1, others))]
    try:
        yield
    finally:
        board[IS_OPEN] = 0
        for helper in helpers:
            if not helper.cancel():
                helper.result()
