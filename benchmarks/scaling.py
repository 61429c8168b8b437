"""Growth with threads, horizon and batch."""

import statistics
import time
from functools import partial

import numpy as np
import torch

from benchmarks import models
from benchmarks.measure import (
    Size,
    forward_and_backward,
    heading,
    in_own_process,
    megabytes,
    new_process,
    problem,
    row,
    seconds,
)
from occupancy import BregmanProjection, Entropy

CASES = [((10, 10, 4), 16), ((100, 10, 4), 16), ((10, 10, 4), 160), ((20, 50, 5), 1)]


def _measure(size: Size, batch: int) -> tuple[str, ...]:
    layer, (small_box, small_cost) = BregmanProjection(), problem((2, 2, 2), 1)
    forward_and_backward(layer, small_box, small_cost, small_cost)
    before = megabytes(reset_peak=True)
    box, cost = problem(size, batch)
    call = partial(forward_and_backward, layer, box, cost, cost)
    call()
    peak, steps = megabytes(peak=True), layer.solve(box, cost).iterations.double().mean()
    variables = int(box.layout.triples().sum())
    return (
        f"{variables:,}",
        f"{1e3 * seconds(call):,.0f}",
        f"{steps:.1f}",
        f"{peak - before:,.0f}",
        f"{peak:,.0f}",
    )


def _milliseconds(batch: int, threads: int) -> float:
    torch.set_num_threads(threads)
    box, cost = problem((5, 5, 3), batch)
    call = partial(forward_and_backward, BregmanProjection(), box, cost, cost)
    call()
    return 1e3 * seconds(call, 0.3)


def _threads() -> None:
    heading(
        "Forward + backward at (5, 5, 3). Two independent processes show what the machine allows.",
        ("Batch", "One thread, ms", "Two threads, ms", "Gain", "Gain of two processes"),
    )
    with new_process() as other:
        other.submit(_milliseconds, 1, 1).result()
        for batch in (32, 256):
            rounds = []
            for _ in range(15):
                one, two = _milliseconds(batch, 1), _milliseconds(batch, 2)
                beside = other.submit(_milliseconds, batch, 1)
                throughput = 1 / _milliseconds(batch, 1) + 1 / beside.result()
                rounds.append((one, two, one / two, one * throughput))
            one, two, gain, allowed = map(statistics.median, zip(*rounds, strict=True))
            row(batch, f"{one:.2f}", f"{two:.2f}", f"{gain:.2f}x", f"{allowed:.2f}x")


def _one_member() -> None:
    heading(
        "Forward + backward with two million variables, a 100 x 100 grid, by the clock.",
        ("One thread, s", "Two threads, s", "Gain"),
    )
    model, layer = models.grid(100, 50), BregmanProjection(Entropy())
    flow, cost = model.polytope(), model.cost(10).requires_grad_()

    def takes(threads: int) -> float:
        torch.set_num_threads(threads)
        start = time.perf_counter()
        torch.autograd.grad(layer(flow, cost), cost, cost.detach())
        return time.perf_counter() - start

    two, one = np.median([(takes(2), takes(1)) for _ in range(4)][1:], 0)
    row(f"{one:.2f}", f"{two:.2f}", f"{one / two:.2f}x")


def main(device: torch.device) -> None:
    _threads()
    _one_member()
    heading(
        "Forward + backward, one thread. Added memory includes the inputs.",
        ("(L, W, A)", "Batch", "Variables", "ms", "Newton steps", "Added MB", "Process MB"),
    )
    for size, batch in CASES:
        row(size, batch, *in_own_process(_measure, size, batch))
