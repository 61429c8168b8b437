"""The layered executor: the compiled solver and its adjoint, threaded over the batch."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from occupancy._base.devices import as_contiguous
from occupancy._base.threads import from_queue, with_crew
from occupancy._graph.pattern import Pattern
from occupancy.projection._failure import unsolved_gradient, untrusted_gradient
from occupancy.projection.solver.constants import (
    ENTROPY,
    NOISY,
    REPORT_SIZE,
    SOLVED,
    STATUS,
    UNSOLVED,
)
from occupancy.projection.solver.layered.gradient import project_backward
from occupancy.projection.solver.layered.records import (
    Answers,
    Guesses,
    Members,
    Objectives,
    Workspace,
)
from occupancy.projection.solver.layered.setup import Setup, count_links, set_up, workspace
from occupancy.projection.solver.layered.solve import project
from occupancy.projection.solver.layered.workspace import BOARD, pieces_of
from occupancy.projection.solver.problem import Answer, Problem, Settings, weights_of_points

TRAILER = 2  # a tape ends with the two counts that it was laid out for
FIRST_STATE = np.ones((1, 1))
NO_CONSTRAINTS = np.empty((1, 0, 0)), np.empty((1, 0))
_MOST_CONSTRAINTS = 32
_BACKWARD_SHARE = 0.3  # of a solve's time
_latest: list[Any] = [(None, ())]


def pattern_arguments(pattern: Pattern) -> Pattern:
    """The last pattern's are kept: making the four views takes as long as a small solve."""
    latest = _latest[0]
    if latest[0] is not pattern.row_of:
        arrays = Pattern._make([*(table.numpy() for table in pattern[:4]), pattern.stride, 0])
        _latest[0] = latest = pattern.row_of, arrays
    return latest[1]


def takes(problem: Problem) -> bool:
    """With no constraints. Only such a problem's tape is this executor's own."""
    is_plain = problem.discount is None and problem.usage is None and not problem.is_ball
    return is_plain and min(problem.powers) >= 0 and max(problem.powers) <= ENTROPY


def takes_with_border(problem: Problem, settings: Settings) -> bool:
    is_taken = settings.backend == "numba" and 0 < problem.constraints <= _MOST_CONSTRAINTS
    return is_taken and takes(problem._replace(usage=None))


def tape_size(setup: Setup) -> int:
    return int(setup.tape_bounds[-1]) + TRAILER


@functools.cache
def _own_places(terms: int) -> np.ndarray:
    return np.arange(terms)[None]


def _threaded(work: Callable[[np.ndarray], None], members: int, setup: Setup, part: float) -> None:
    """Threads share the members, or else the one member's loops. `part` is of a solve's time."""
    if members > 1 or (pieces := pieces_of(setup.sizes.pair_shape[1])) == 1:
        return from_queue(work, members, part * setup.microseconds)
    board = workspace(setup)[setup.bounds[BOARD] : setup.bounds[BOARD + 1]].view(np.int64)
    with with_crew(board, pieces):
        return from_queue(work, members, 0.0)


def solve(problem: Problem, settings: Settings, taped: bool, least_tape: int) -> Answer:
    (powers, per_row, points), boxed, members = problem[-5:-2], problem.boxed, len(problem.cost)
    absent, no_tally = np.empty((members, 0)), np.empty((members, 0), np.int64)
    lower = as_contiguous(problem.lower)
    upper = lower if problem.upper is None else as_contiguous(problem.upper)
    start = FIRST_STATE if problem.start is None else as_contiguous(problem.start)
    cost, log_center, log_guess = (
        absent if table is None else as_contiguous(table)
        for table in (problem.cost, problem.log_center, problem.log_guess)
    )
    places = None if problem.places is None else as_contiguous(problem.places)
    weights = np.ascontiguousarray(weights_of_points(as_contiguous(problem.weights), places))
    count, constraints, multipliers = problem.constraints, NO_CONSTRAINTS, absent
    if problem.usage is not None and problem.budget is not None:
        usage = as_contiguous(problem.usage).reshape(-1, count, points)
        constraints = usage, np.minimum(as_contiguous(problem.budget), 1e300)
        multipliers = np.zeros((members, count))
    counts = count_links(problem.pattern, lower.shape[1], upper)
    setup = set_up(problem.pattern, boxed, len(powers), *counts, count)
    pattern, terms = pattern_arguments(problem.pattern), np.array(powers)
    report, failures = np.empty((members, REPORT_SIZE)), []
    q, log_q, tape = np.empty((members, points)), np.empty((members, points)), absent
    if taped:
        tape = np.empty((members, max(tape_size(setup), least_tape)))
        tape[:, -TRAILER:] = counts

    polytopes = Members(pattern, lower, upper, start, int(boxed), settings.slack)
    objectives = Objectives(
        cost, int(per_row), log_center, weights, terms, settings.tolerance, *constraints
    )
    guesses = Guesses(log_guess, absent)
    answers = Answers(log_q, absent, q, absent, report, no_tally, tape, multipliers)

    def work(queue: np.ndarray) -> None:
        room = Workspace(workspace(setup), setup.bounds, setup.tape_bounds, setup.iterate_below)
        failures.append(project(polytopes, objectives, guesses, answers, queue, room))

    _threaded(work, members, setup, 1.0)
    if any(failures):
        has_failed = report[:, STATUS] != SOLVED
        log_q[has_failed] = q[has_failed] = multipliers[has_failed] = np.nan
    return Answer(*map(torch.from_numpy, (q, log_q, multipliers, report, tape)))


def backward(problem: Problem, tapes: Tensor, seeds: Any, sizes: list[int]) -> list[Any]:
    """As `project.backward`. It raises if a member's gradient cannot be trusted."""
    tape, weights, powers = as_contiguous(tapes), as_contiguous(problem.weights), problem.powers
    members, absent = len(tape), np.empty((len(tape), 0))
    of_q, of_log_q, log_center = (
        absent if table is None else as_contiguous(table)
        for table in (*seeds[:2], problem.log_center)
    )
    places = _own_places(len(powers)) if problem.places is None else as_contiguous(problem.places)
    gradients = [np.zeros((members, size)) if size else absent for size in sizes]
    verdicts = np.empty(members, np.int64)
    if members:
        setup = set_up(problem.pattern, problem.boxed, len(powers), *map(int, tape[0, -TRAILER:]))
        pattern, terms = pattern_arguments(problem.pattern), np.array(powers)

        def work(queue: np.ndarray) -> None:
            project_backward(
                *pattern[:5], tape, setup.tape_bounds, of_q, of_log_q, log_center, weights, places,
                terms, problem.per_row, *gradients[:6], verdicts, queue, workspace(setup),
                setup.bounds,
            )  # type: ignore[call-arg]  # fmt: skip

        _threaded(work, members, setup, _BACKWARD_SHARE)
    found = verdicts.tolist()
    for verdict, error in ((UNSOLVED, unsolved_gradient), (NOISY, untrusted_gradient)):
        if verdict in found:
            raise error(found.index(verdict))
    return [None if table is absent else torch.from_numpy(table) for table in gradients]
