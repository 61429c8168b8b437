"""Primitives that move a run's occupancy measure, by the solver that the layer uses."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from occupancy._base.checks import slack_of
from occupancy._graph.pattern import Pattern
from occupancy.projection import _operators as operators
from occupancy.projection._executors import is_too_small
from occupancy.projection._failure import failure
from occupancy.projection.solver.constants import BARRIER, FELL_BACK, ITERATIONS
from occupancy.projection.solver.layered.executor import FIRST_STATE, NO_CONSTRAINTS
from occupancy.projection.solver.layered.records import (
    Answers,
    Guesses,
    Members,
    Objectives,
    Workspace,
)
from occupancy.projection.solver.layered.setup import set_up
from occupancy.projection.solver.layered.solve import project
from occupancy.projection.solver.problem import TABLES, Problem, Settings
from occupancy.rules.ahead import catch_up, uploaded
from occupancy.rules.eager import Batched, Eager
from occupancy.rules.language import WHOLE, Like, Operand, lift, machine, map_leaves
from occupancy.rules.primitives import polytopes_jit as compiled
from occupancy.rules.primitives.polytopes import RunPolytope, with_width
from occupancy.rules.program import Program, Slot
from occupancy.rules.records import Grouping
from occupancy.rules.tracer import Tracer

# Looser than the layer's: the result is exactly feasible anyway, and it often saves a step.
_TOLERANCE = 1e-9
_SLACK = slack_of(torch.float64)
_REPORT_COLUMNS = 4


class RunIterate(NamedTuple):
    """An iterate: a point of a polytope, which is the next solve's warm start."""

    log_q: Operand
    policy: Operand
    tally: Operand  # [3]: the solves, Newton steps and fallbacks to a cold start so far
    potential: Operand = None  # [L + 1, W]: if kept, the compiled solver starts from these too


ITERATE = RunIterate("iterate.log_q", "iterate.policy", "iterate.tally")


class Terms(NamedTuple):
    """A regularizer. Each weight is one number, or has the shape of the points."""

    powers: tuple[float, ...]
    weights: tuple[Operand, ...]

    def times(self, factor: Operand) -> "Terms":
        return Terms(self.powers, tuple(factor * weight for weight in self.weights))


def spread_evenly(grouping: Grouping, *, triples: bool) -> RunIterate:
    """Each layer's mass spread evenly over its pairs or its triples, as the paper's q_1 is."""
    points = offered = grouping.available
    if triples:
        real = np.arange(offered.shape[1]) < grouping.widths[1:, None]
        points = offered[..., None] & real[:, None, None]
    count = points.sum(tuple(range(1, points.ndim)), keepdims=True)
    policy = offered / np.maximum(offered.sum(-1, keepdims=True), 1)
    return lift(
        RunIterate(np.where(points, np.log(1 / count), -np.inf), policy, np.zeros(3, WHOLE))
    )


def mirror_step(
    polytope: RunPolytope, cost: Operand, terms: Terms, iterate: RunIterate
) -> RunIterate:
    """argmin <cost, q> + D(q, iterate). The cost is `[L, W, A]`, in a box too."""
    return _solve(polytope, cost, terms, iterate, centred=True)


def leader(polytope: RunPolytope, cost: Operand, terms: Terms, iterate: RunIterate) -> RunIterate:
    """argmin <cost, q> + phi(q)."""
    return _solve(polytope, cost, terms, iterate, centred=False)


def lumped_leader(
    polytope: RunPolytope, cost: Operand, terms: Terms, iterate: RunIterate
) -> RunIterate:
    """`leader` on a `lumped_box`, whose added states cost nothing.

    Its entries change with the set, so the iterate keeps its pairs' masses `[L, W + 1, A]` alone.
    """
    width, chosen = cost.shape[1], machine()
    cost, policy = with_width(cost, width + 1), with_width(iterate.policy, width + 1)
    weights = tuple(
        weight * polytope.barrier_weights if power == BARRIER else weight
        for power, weight in zip(*terms, strict=True)
    )
    terms = terms._replace(weights=weights)
    if isinstance(chosen, Tracer):
        starts, guess = polytope.pattern.starts, chosen.fresh(Like(polytope.lower.shape))
        log_mass = iterate.log_q.view(cost.shape[0], -1)
        chosen.emit(compiled.split_rows, starts, polytope.lower, polytope.upper, log_mass, guess)
        found = leader(polytope, cost, terms, iterate._replace(log_q=guess, policy=policy))
        log_q: Any = chosen.fresh(Like(cost.shape))
        chosen.emit(compiled.join_rows, starts, found.log_q, log_q.flat())
    else:
        found = leader(polytope, cost, terms, iterate._replace(log_q=None, policy=policy))
        log_q = Batched(_log_mass(found.log_q.tensor))
    return found._replace(log_q=log_q, policy=with_width(found.policy, width))


def _solve(
    polytope: RunPolytope, cost: Operand, terms: Terms, iterate: RunIterate, *, centred: bool
) -> RunIterate:
    chosen: Any = machine()
    solve: Any = _traced if isinstance(chosen, Tracer) else _in_torch
    points = polytope.lower.shape if polytope.boxed else cost.shape
    weights = [chosen.lift(weight) for weight in terms.weights]
    if any(weight.shape for weight in weights):
        weights = [w if w.shape == points else w * np.ones(points) for w in weights]
    return solve(chosen, polytope, terms.powers, points, lift(cost), weights, iterate, centred)


def _problem(
    tables: dict[str, Any], pattern: Pattern, powers: tuple[float, ...], points: int
) -> Problem:
    """The weights hold the terms of each point side by side."""
    weights, places = tables["weights"], None
    if weights.shape[1] > len(powers):
        places = torch.arange(weights.shape[1], device=weights.device).reshape(-1, len(powers))
    given = map(tables.get, Problem._fields[:TABLES])
    return Problem._make([*given, places, pattern, powers, True, points, False, False])


def _projected(
    given: dict[str, Tensor],
    pattern: Pattern,
    powers: tuple[float, ...],
    points: int,
    live: Tensor | None,
) -> tuple[Tensor, Tensor]:
    """ln q and the report of the `live` runs, and zeros for the others."""
    runs, device = len(given["cost"]), given["cost"].device
    on_host = device.type == "cpu" or is_too_small(pattern, "upper" in given, runs)
    mask = [] if live is None else [live.double()]
    read = catch_up(*(given.values() if on_host else ()), *mask)
    if on_host:
        given = dict(zip(given, read, strict=False))
    members = read[-1].nonzero()[:, 0] if mask else range(runs)
    if is_partial := len(members) < runs:
        chosen = uploaded(members, given["cost"].device)
        given = {name: table.index_select(0, chosen) for name, table in given.items()}
    sizes = (points, _REPORT_COLUMNS) * is_partial
    found = [torch.zeros(runs, size, dtype=torch.float64, device=device) for size in sizes]
    if len(members):
        settings = Settings("numba" if on_host else "torch", _SLACK, strict=True)
        _, log_q, _, report = operators.project(_problem(given, pattern, powers, points), settings)
        answer = [uploaded(table, device) for table in (log_q, report)]
        if is_partial:
            chosen = uploaded(chosen, device)
            answer = [
                old.index_copy(0, chosen, new) for old, new in zip(found, answer, strict=True)
            ]
        found = answer
    return found[0], found[1]


def _in_torch(
    eager: Eager,
    polytope: RunPolytope,
    powers: tuple[float, ...],
    points: tuple[int, ...],
    cost: Batched,
    weights: list[Batched],
    iterate: RunIterate,
    centred: bool,
) -> RunIterate:
    def flat(value: Any) -> Any:
        return None if value is None else value.tensor.reshape(eager.runs, -1)

    stacked, log_q = torch.stack(list(map(flat, weights)), -1).flatten(1), flat(iterate.log_q)
    tables = {"lower": flat(polytope.lower), "cost": flat(cost), "weights": stacked}
    tables |= {"upper": flat(polytope.upper)} if polytope.boxed else {}
    tables |= {"log_center": log_q} if centred else {}
    tables |= {} if log_q is None else {"log_guess": log_q.detach()}
    log_q, report = _projected(tables, polytope.pattern, powers, math.prod(points), eager.live)
    log_q = log_q.reshape(-1, *points)
    available = uploaded(polytope.pattern.row_of >= 0, eager.device)
    policy = _policy_of(_log_mass(log_q) if polytope.boxed else log_q, available)
    counts = [torch.ones_like(report[:, 0]), report[:, ITERATIONS], report[:, FELL_BACK]]
    tally = iterate.tally.tensor + torch.stack(counts, 1).long()
    return map_leaves(Batched, RunIterate(log_q, policy, tally))._replace(
        potential=iterate.potential
    )


def _log_mass(log_q: Tensor) -> Tensor:
    """Summed over the last axis, with a gradient of 0 where there is no mass."""
    dead = log_q.amax(-1, keepdim=True) == -torch.inf
    return log_q.masked_fill(dead, 0.0).logsumexp(-1).masked_fill(dead[..., 0], -torch.inf)


def _policy_of(log_q: Tensor, available: Tensor) -> Tensor:
    """A state with no mass plays uniformly."""
    dead = log_q.amax(-1, keepdim=True) == -torch.inf
    evenly = available.double() / available.sum(-1, keepdim=True).clamp_min(1)
    return torch.where(dead, evenly, log_q.masked_fill(dead, 0.0).softmax(-1))


def _traced(
    tracer: Tracer,
    polytope: RunPolytope,
    powers: tuple[float, ...],
    points: tuple[int, ...],
    cost: Slot,
    weights: list[Slot],
    iterate: RunIterate,
    centred: bool,
) -> RunIterate:
    pattern, boxed, terms = polytope.pattern, polytope.boxed, len(weights)
    stacked = weights[0].view(1, -1, 1)
    if terms > 1:
        stacked = tracer.fresh(Like((1, weights[0].size, terms)))
        for term, weight in enumerate(weights):
            tracer.emit(compiled.put_column, weight.flat(), term, stacked.view(-1, terms))
    arrays = [tracer.lift(table) for table in pattern[:4]]
    tables = (polytope.lower, polytope.upper, cost, iterate.log_q)
    lower, upper, cost, guess = (tracer.lift(table).view(1, -1) for table in tables)
    setup = set_up(pattern, polytope.boxed, terms, lower.size, pattern.links)
    log_q, report = tracer.fresh(Like(points)), tracer.fresh(Like((1, _REPORT_COLUMNS)))
    policy, tally = tracer.copy(iterate.policy), tracer.copy(iterate.tally)
    absent = np.empty((1, 0))
    inputs = [slot.weak() for slot in (*arrays, lower, upper, cost, stacked, guess, report)]
    sizes = pattern.stride, pattern.links  # `error` must not keep the pattern's memory in use

    def error(program: Program) -> Exception:
        *stored, lower, upper, cost, weights, guess, report = (
            torch.tensor(program.record.array(slot), device="cpu") for slot in inputs
        )
        tables: dict[str, Any] = {"lower": lower, "cost": cost, "weights": weights.flatten(1)}
        tables |= {"upper": upper if boxed else None, "log_center": guess if centred else None}
        problem = _problem(tables, Pattern._make([*stored, *sizes]), powers, math.prod(points))
        settings = Settings("numba", _SLACK, strict=True, tolerance=_TOLERANCE)
        return failure(problem, settings, report, (1,), name=f"run {program.run}")

    listed = Pattern._make([*arrays, pattern.stride, 0])
    members = Members(listed, lower, upper, FIRST_STATE, int(boxed), _SLACK)
    centre = guess if centred else absent
    objectives = Objectives(cost, 1, centre, stacked, np.array(powers), _TOLERANCE, *NO_CONSTRAINTS)
    earlier = iterate.potential
    potential = None if earlier is None else tracer.fresh(Like(earlier.shape))

    def one_row(table: Any) -> Any:
        return absent if table is None else table.view(1, -1)

    guesses = Guesses(guess, one_row(earlier))
    answers = Answers._make(
        map(one_row, (log_q, potential, None, policy, report, tally, None, None))
    )
    room = Workspace(tracer.workspace(setup), setup.bounds, setup.tape_bounds, setup.iterate_below)
    alone = np.zeros(0, WHOLE)
    tracer.emit(project, members, objectives, guesses, answers, alone, room, error=error)
    return RunIterate(log_q, policy, tally, potential)
