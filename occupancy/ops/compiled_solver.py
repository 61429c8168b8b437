"""The compiled back end, threaded over the batch."""

import functools
from typing import Any

import numpy as np
import torch
from torch import Tensor

from occupancy.compiled.solver.gradient import project_backward
from occupancy.compiled.solver.projection import project
from occupancy.ops.setup import Setup, count_links, set_up, workspace
from occupancy.ops.threads import from_queue
from occupancy.structure.batch import Answer, Backward, Batch, weights_of_points
from occupancy.structure.constants import REPORT_SIZE, SOLVED, STATUS
from occupancy.structure.host import as_array
from occupancy.structure.records import Pattern

TRAILER = 2  # a tape ends with the two counts that it was laid out for
FIRST_STATE = np.ones((1, 1))
_BACKWARD_SHARE = 0.3  # of a solve's time
_Arguments = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, int]
_latest: list[Any] = [(None, ())]


def _array(tensor: Tensor) -> np.ndarray:
    return np.ascontiguousarray(as_array(tensor))


def pattern_arguments(pattern: Pattern) -> _Arguments:
    """The last pattern's are kept: making the four views takes as long as a small solve."""
    latest = _latest[0]
    if latest[0] is not pattern.row_of:
        _latest[0] = latest = pattern.row_of, (*(t.numpy() for t in pattern[:4]), pattern.stride)
    return latest[1]


def tape_size(setup: Setup) -> int:
    return int(setup.tape_bounds[-1]) + TRAILER


@functools.cache
def _own_places(terms: int) -> np.ndarray:
    return np.arange(terms)[None]


def solve(batch: Batch, taped: bool, least_tape: int = 0) -> Answer:
    (powers, boxed, per_row, points), members = batch.objective, len(batch.cost)
    absent, no_tally = np.empty((members, 0)), np.empty((members, 0), np.int64)
    lower = _array(batch.lower)
    upper = _array(batch.upper) if boxed else lower
    start = FIRST_STATE if batch.start is None else _array(batch.start)
    cost, log_center, log_guess = (
        absent if table is None else _array(table)
        for table in (batch.cost, batch.log_center, batch.log_guess)
    )
    places = None if batch.places is None else _array(batch.places)
    weights = np.ascontiguousarray(weights_of_points(_array(batch.weights), places))
    counts = count_links(batch.pattern, lower.shape[1], upper)
    setup = set_up(batch.pattern, boxed, len(powers), *counts)
    pattern, terms = pattern_arguments(batch.pattern), np.array(powers)
    report, failures = np.empty((members, REPORT_SIZE)), []
    q, log_q, tape = np.empty((members, points)), np.empty((members, points)), absent
    if taped:
        tape = np.empty((members, max(tape_size(setup), least_tape)))
        tape[:, -TRAILER:] = counts

    def work(queue: np.ndarray) -> None:
        failed = project(
            *pattern, lower, upper, start, boxed, batch.slack, cost, per_row, log_center, log_guess,
            weights, terms, batch.tolerance, queue, log_q, q, absent, report, no_tally, tape,
            setup.tape_bounds, workspace(setup), setup.bounds, setup.iterate_below,
        )  # fmt: skip
        failures.append(failed)

    from_queue(work, members, setup.microseconds)
    if any(failures):
        has_failed = report[:, STATUS] != SOLVED
        log_q[has_failed] = q[has_failed] = np.nan
    return Answer(*map(torch.from_numpy, (q, log_q, report, tape)))


def backward(inputs: Backward) -> tuple[list[Tensor], Tensor]:
    """The gradients, and a verdict on each member's."""
    powers, boxed, per_row, _ = inputs.objective
    tape = _array(inputs.tape)
    weights = _array(inputs.weights)
    members, absent = len(tape), np.empty((len(tape), 0))
    of_q, of_log_q, log_center = (
        absent if table is None else _array(table)
        for table in (inputs.of_q, inputs.of_log_q, inputs.log_center)
    )
    places = _own_places(len(powers)) if inputs.places is None else _array(inputs.places)
    sizes = inputs.gradient_sizes()
    gradients, verdicts = [np.zeros((members, size)) for size in sizes], np.empty(members, np.int64)
    if members:
        setup = set_up(inputs.pattern, boxed, len(powers), *map(int, tape[0, -TRAILER:]))
        pattern, terms = pattern_arguments(inputs.pattern), np.array(powers)
        of_lower, of_upper, of_start, of_cost, of_weights, of_center = gradients

        def work(queue: np.ndarray) -> None:
            project_backward(
                *pattern, tape, setup.tape_bounds, of_q, of_log_q, log_center, weights, places,
                terms, per_row, of_lower, of_upper, of_start, of_cost, of_weights, of_center,
                verdicts, queue, workspace(setup), setup.bounds,
            )  # fmt: skip

        from_queue(work, members, _BACKWARD_SHARE * setup.microseconds)
    return list(map(torch.from_numpy, gradients)), torch.from_numpy(verdicts)
