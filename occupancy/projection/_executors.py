"""Which executor solves a flat problem, and which route its first derivatives take."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from occupancy._base.devices import on_host
from occupancy._graph.pattern import Pattern
from occupancy.projection import _conic as conic
from occupancy.projection._failure import untrusted_gradient
from occupancy.projection.derivative.corners import cornered, widened
from occupancy.projection.derivative.optimality import first_derivatives
from occupancy.projection.solver import short_cuts
from occupancy.projection.solver.constants import NOT_CONVERGED, STATUS
from occupancy.projection.solver.general import newton, quadratic, quick
from occupancy.projection.solver.layered import border_adjoint
from occupancy.projection.solver.layered import executor as layered
from occupancy.projection.solver.layered.setup import count_links, set_up
from occupancy.projection.solver.problem import COST, LOG_GUESS, Answer, Problem, Settings

# Derived from counts of operations, not measured on a GPU: see docs/solver.md.
_LAUNCH_MICROSECONDS = 5.0
_OPERATIONS_PER_LAYER = {False: 2_000, True: 6_000}  # of a cold solve, by whether it has a box
_HOST_MICROSECONDS_PER_ROW = 0.5
_HOST_MICROSECONDS_PER_LINK = {False: 0.05, True: 1.0}


def is_too_small(pattern: Pattern, boxed: bool, members: int) -> bool:
    """Whether the compiled solver would be done before an accelerator had been given its work."""
    on_host = _HOST_MICROSECONDS_PER_ROW * pattern.row_of.numel()
    on_host += _HOST_MICROSECONDS_PER_LINK[boxed] * pattern.links
    launches = _OPERATIONS_PER_LAYER[boxed] * pattern.row_of.shape[0]
    return members * on_host < _LAUNCH_MICROSECONDS * launches


def keeps_layered_tape(problem: Problem, settings: Settings) -> bool:
    """Any other tape is ln q and the multipliers."""
    return settings.backend == "numba" and layered.takes(problem)


def tape_size(problem: Problem, settings: Settings) -> int:
    """One that holds the tape, whatever the values are."""
    if not keeps_layered_tape(problem, settings):
        return problem.points + problem.constraints
    counts = count_links(problem.pattern, problem.lower.shape[-1])
    return layered.tape_size(set_up(problem.pattern, problem.boxed, len(problem.powers), *counts))


def _unfinished(answer: Answer) -> Tensor:
    return (answer.report[:, STATUS] == NOT_CONVERGED).cpu().nonzero()[:, 0]


def _in_layers(problem: Problem, settings: Settings, taped: bool, least_tape: int) -> Answer:
    """What is left goes to the general executor, whose answer starts a second attempt at a tape."""
    answer = layered.solve(problem, settings, taped, least_tape)
    if NOT_CONVERGED not in answer.report.numpy()[:, STATUS].tolist():
        return answer
    members = _unfinished(answer)
    rest = newton.solve(problem := problem.select(members)._replace(log_guess=None), settings)
    if taped:
        rest = layered.solve(
            problem._replace(log_guess=rest.log_q), settings, True, answer.tape.shape[1]
        )
        answer.tape[members] = rest.tape
    return answer.merged(members, rest)


def _from_afar(problem: Problem, settings: Settings) -> Answer:
    """The last attempt is cold and wary. Its start comes from problems with no constraints, whose
    costs and discount are first cut down and then raised by stages."""
    problem = problem._replace(log_guess=None)
    digits = math.log10(float(problem.cost.nan_to_num(0.0, 0.0, 0.0).abs().max()) + 1) / 2
    digits, discount = 0 if problem.constraints else digits, problem.discount
    if discount is not None and problem.cyclic:
        digits = max(digits, -math.log10(1 - float(discount.max())))
    for power in range(1, math.ceil(digits)):
        stage = problem._replace(usage=None, budget=None)
        stage = stage._replace(cost=problem.cost.clamp(-(100.0**power), 100.0**power))
        if discount is not None and problem.cyclic:
            stage = stage._replace(discount=discount.clamp_max(1 - 0.1**power))
        found = quadratic.solve(stage, settings._replace(tolerance=1e-3))
        if len(_unfinished(found)) == len(found.q):
            break
        problem = problem._replace(log_guess=found.log_q)
    return quadratic.solve(problem, settings._replace(is_wary=True))


def _on_host(problem: Problem, settings: Settings) -> Answer:
    """It has triple precision, and needs no pivots."""
    return solve(problem, settings._replace(backend="numba"), taped=False)


def _in_general(problem: Problem, settings: Settings) -> Answer:
    """Each form of the executor hands the members that it leaves to a more careful one."""
    if layered.takes_with_border(problem, settings):
        answer: Answer | None = layered.solve(problem, settings, False, 0)
    else:
        answer = quick.solve(problem, settings)
    if answer is None:
        answer = quadratic.solve(problem, settings)
    elif len(members := _unfinished(answer)):
        guess = answer.log_q
        if problem.log_guess is not None:
            guess = torch.where(guess.isnan(), problem.log_guess, guess)
        rest = quadratic.solve(problem._replace(log_guess=guess).select(members), settings)
        answer = answer.merged(members, rest)
    if not len(members := _unfinished(answer)):
        return answer
    again = _from_afar if settings.backend == "numba" else _on_host
    return answer.merged(members, again(problem.select(members), settings))


def solve(problem: Problem, settings: Settings, *, taped: bool, least_tape: int = 0) -> Answer:
    """Unless the back end is torch, the tables lie on the CPU."""
    if keeps_layered_tape(problem, settings):
        return _in_layers(problem, settings, taped, least_tape)
    if not len(problem.cost):
        sizes = [problem.points] * 2 + [problem.constraints, 4, tape_size(problem, settings)]
        return Answer(*(problem.cost.new_zeros(0, size) for size in sizes))
    if settings.backend == "cvxpy":
        answer = conic.solve(problem, settings)
        return answer if taped else answer._replace(tape=answer.tape[:, :0])
    answer = short_cuts.solve(problem, settings) or _in_general(problem, settings)
    if not taped:
        return answer
    tape = torch.cat(answer[1:3], 1) if problem.constraints else answer.log_q.clone()
    return answer._replace(tape=tape)


@on_host
def off_corners(problem: Problem, settings: Settings, log_q: Tensor) -> Tensor:
    """The ln q at which a box's optimality conditions are differentiated: see `corners.py`."""
    if not len(members := cornered(problem, log_q).cpu().nonzero()[:, 0].to(log_q.device)):
        return log_q
    wider = widened(problem._replace(log_guess=log_q).select(members))
    answer = _in_general(wider, settings._replace(backend="torch"))
    if (has_failed := answer.log_q[:, 0].isnan()).any():
        raise untrusted_gradient(int(members[has_failed][0]))
    return log_q.index_copy(0, members, answer.log_q)


def backward(
    problem: Problem, settings: Settings, tape: Tensor, seeds: Any, sizes: list[int]
) -> list[Any]:
    """From the gradients in q, ln q and the multipliers to one `[B, size]` for each table.

    A size of 0 is not wanted. With a layered tape, only the weights and the centre are read.
    """
    if keeps_layered_tape(problem, settings):
        return layered.backward(problem, tape, seeds, sizes)
    if not len(tape):
        return [tape.new_zeros(0, size) for size in sizes]
    log_q, multipliers = tape[:, : problem.points], tape[:, problem.points :]
    if sum(sizes) == sizes[COST]:
        if (found := short_cuts.adjoint(problem, settings, log_q)(*seeds[:2])) is None:
            found = quick.backward(problem, settings, log_q, multipliers, seeds)
        if found is not None:
            return [found if size else None for size in sizes]
    if layered.takes_with_border(problem, settings):
        gradients = border_adjoint.backward(problem, settings, log_q, multipliers, seeds, sizes)
        if gradients is not None:
            return gradients
    answer, has_rival = (log_q, multipliers), layered.takes(problem)
    gradients = first_derivatives(problem, settings, answer, seeds, sizes, has_rival, off_corners)
    if gradients is not None:
        return gradients
    # The compiled adjoint plays the shifts forward in triple precision, and has its own verdict.
    members, settings = torch.arange(len(tape), device="cpu"), settings._replace(backend="numba")
    problem = problem._replace(log_guess=log_q).select(members)
    seeds = [None if seed is None else seed.cpu() for seed in seeds]
    gradients = layered.backward(problem, solve(problem, settings, taped=True).tape, seeds, sizes)
    return [None if table is None else table.to(tape.device) for table in gradients]


def response(problem: Problem, settings: Settings, answer: Answer) -> Callable[[Tensor], Tensor]:
    """dq / dcost at a taped answer, for many products. It is symmetric, and so its own adjoint."""
    short_cut = short_cuts.adjoint(problem, settings, answer.log_q)
    sizes = [problem.points * (table == COST) for table in range(LOG_GUESS)]

    def product(change: Tensor) -> Tensor:
        if (found := short_cut(change, None)) is not None:
            return found
        return backward(problem, settings, answer.tape, (change, None, None), sizes)[COST]

    return product
