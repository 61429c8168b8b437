"""Timing, problems and tables that the sections share."""

import contextlib
import math
import multiprocessing
import os
import statistics
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from occupancy import BoxPolytope, BregmanProjection
from tests.support.problems import layout_of, random_box

Size = tuple[int, int, int]  # L, W, A
Result = TypeVar("Result")
AGAINST = ("Case", "ms", "Peer", "Its ms", "Time over ours", "Difference")


def problem(size: Size, batch: int) -> tuple[BoxPolytope, Tensor]:
    """Boxes of half-width up to 0.1 around random kernels, and costs as large as the barrier's."""
    rng, layout = np.random.default_rng(0), layout_of(*size)
    box = random_box(rng, layout, 0.1, (batch,))
    return box, torch.from_numpy(rng.random(box.lower.shape)) * math.prod(layout.triple_shape[1:])


def forward_and_backward(
    layer: BregmanProjection, box: BoxPolytope, cost: Tensor, direction: Tensor
) -> tuple[Tensor, ...]:
    """q, and the gradients of <direction, q> in the cost and both bounds."""
    inputs = [table.detach().requires_grad_() for table in (cost, box.lower, box.upper)]
    q = layer(BoxPolytope(box.layout, *inputs[1:]), inputs[0])
    gradients = torch.autograd.grad(q, inputs, direction)
    if q.is_cuda:
        torch.cuda.synchronize()
    return q.detach(), *gradients


def seconds(call: Callable[[], object], budget: float = 1.5) -> float:
    """The median time of as many calls as fit in the budget. The caller warms up.

    On one thread of the CPU it is CPU time, which other programs disturb less.
    """
    is_plain = torch.get_num_threads() == 1 and not torch.cuda.is_initialized()
    clock, times = time.process_time if is_plain else time.perf_counter, list[float]()
    while sum(times) < budget:
        start = clock()
        call()
        times.append(clock() - start)
    return statistics.median(times)


def in_turns(*calls: Callable[[], object], turns: int = 5) -> list[float]:
    """Milliseconds on one core. A drift in the machine's speed then reaches every side."""
    with one_core():
        times = [[seconds(call, 0.2) for call in calls] for _ in range(turns)]
    return [1e3 * statistics.median(own) for own in zip(*times, strict=True)]


def against(
    name: str,
    peer: str,
    calls: Sequence[Callable[[], Any]],
    distance: Callable[[Any, list[Any]], float],
    allowed: float,
) -> None:
    """Check the first call's answer against the others', and time it against the fastest."""
    ours, *theirs = (call() for call in calls)
    if not (difference := distance(ours, theirs)) < allowed:
        raise SystemExit(f"wrong answer for {name}: it differs from the peer's by {difference}")
    own, *times = in_turns(*calls, turns=3)
    ratio = f"{min(times) / own:.1f}x"
    row(name, f"{own:,.2f}", peer, f"{min(times):,.1f}", ratio, f"{difference:.0e}")


def to_nearest(ours: np.ndarray, theirs: list[np.ndarray]) -> float:
    return min(np.abs(ours - own).max() for own in theirs)


def new_process() -> ProcessPoolExecutor:
    return ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))


def in_own_process(function: Callable[..., Result], *arguments: object) -> Result:
    """So that the peak memory is this call's."""
    with new_process() as process:
        return process.submit(function, *arguments).result()


def megabytes(*, peak: bool = False, reset_peak: bool = False) -> float:
    """The memory in use, from Linux's account of this process; NaN elsewhere."""
    if reset_peak:
        with contextlib.suppress(OSError):
            Path("/proc/self/clear_refs").write_text("5")
    status, field = Path("/proc/self/status"), "VmHWM" if peak else "VmRSS"
    lines = status.read_text().splitlines() if status.exists() else []
    return next((int(line.split()[1]) / 1024 for line in lines if line.startswith(field)), math.nan)


@contextlib.contextmanager
def one_core() -> Iterator[None]:
    """Confine this thread and those it starts, in case a peer ignores the thread settings."""
    if not hasattr(os, "sched_setaffinity"):
        yield
        return
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(cores)})
    try:
        yield
    finally:
        os.sched_setaffinity(0, cores)


def heading(title: str, columns: Sequence[str]) -> None:
    print(f"\n{title}\n")
    row(*columns)
    row(*["---"] * len(columns))


def row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)
