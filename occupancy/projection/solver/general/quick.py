"""The general executor's compiled form, for a kernel whose factors stay small.

The loop in `newton.py` takes the other problems, and the members that this one leaves.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from occupancy._base.devices import as_array, as_contiguous
from occupancy._base.threads import from_queue
from occupancy._graph.graph import Graph, graph_of, used_values
from occupancy.projection.derivative.optimality import seed_of_logs
from occupancy.projection.solver.constants import CAUSAL, ENTROPY, REPORT_SIZE
from occupancy.projection.solver.general.chains_jit import Network, Scratch
from occupancy.projection.solver.general.linear import iterates_first
from occupancy.projection.solver.general.load import log_policy_of
from occupancy.projection.solver.general.quick_adjoint_jit import quick_backward
from occupancy.projection.solver.general.quick_jit import Tables, Work, quick_forward
from occupancy.projection.solver.general.sparse import analysed
from occupancy.projection.solver.problem import Answer, Problem, Settings, weights_of_points
from occupancy.projection.solver.terms import unit_price

_MOST_CONSTRAINTS = 8
_WIDEST_LAYER, _MOST_STATES = 64, 2**14  # of a graph that is not cyclic
_PAIRS_PER_LINK = 24  # with longer rows, dense products assemble Newton's matrix faster


def _network(graph: Graph, coupled: bool) -> Network | None:
    is_large = graph.width > _WIDEST_LAYER or graph.states > _MOST_STATES
    if iterates_first(graph) if graph.cyclic else is_large:
        return None
    row, target = graph.row.numpy(), graph.target.numpy()
    starts = np.searchsorted(row, np.arange(graph.rows + 1))
    if coupled and (np.diff(starts) ** 2).sum() > _PAIRS_PER_LINK * len(row):
        return None
    target = np.where(target < graph.states, target, row // graph.actions)  # with a chance of 0
    try:
        _, places, order, fill = analysed(graph, (row, target), int(coupled), is_dense=False)
    except MemoryError:
        return None
    links = (
        starts.astype(np.uint64),
        target.astype(np.uint32),
        graph.position.numpy().astype(np.uint32),
    )
    leading = graph.rows - (not graph.cyclic) * graph.width * graph.actions
    offered = graph.by_state(graph.offered).numpy()
    return Network(*links, offered, leading, places.numpy().astype(np.uint32), order, fill)


def _array(table: Tensor, *shape: int) -> np.ndarray:
    return as_contiguous(table).reshape(len(table), *shape)


def _prepared(problem: Problem, settings: Settings) -> tuple[Network, Tables] | None:
    (power, *others), count = problem.powers, problem.constraints
    is_taken = settings.backend == "numba" and not problem.boxed and set(others) <= {power}
    is_simple = power == ENTROPY or 0 <= power <= 0.9 or (power == CAUSAL and problem.cyclic)
    if not (is_taken and is_simple and count <= _MOST_CONSTRAINTS * (power != CAUSAL)):
        return None
    graph = graph_of(
        problem.pattern, problem.cyclic, used_values(problem.lower), problem.cost.device
    )
    if (key := ("network", power != CAUSAL)) not in graph.derived:
        graph.derived[key] = _network(graph, key[1])
    if (net := graph.derived[key]) is None:
        return None
    places, shape = problem.places, net.offered.shape
    weights = weights_of_points(
        as_array(problem.weights), None if places is None else as_array(places)
    )
    usage, budget = np.empty((1, 0, *shape)), np.empty((1, 0))
    if problem.usage is not None and problem.budget is not None:
        usage, budget = _array(problem.usage, count, *shape), _array(problem.budget, count)
    least, weights = weights.min(), weights.sum(-1)
    if not (
        least >= 0 and 1e-50 < weights.min() <= weights.max() < 1e50 and np.isfinite(usage).all()
    ):
        return None
    weights = np.broadcast_to(weights, (len(weights), graph.rows)).reshape(-1, *shape).copy()
    start = np.ones((1, 1)) if problem.start is None else _array(problem.start, -1)
    discount = np.ones(1) if problem.discount is None else _array(problem.discount)
    tables = (_array(problem.lower, -1), discount, start, weights, usage, budget)
    return net, Tables(*tables, power, settings.slack)


def _over_members(function: Any, net: Network, tables: Tables, members: int, *rest: Any) -> list:
    rows, states, count = net.offered.shape, len(net.offered), tables.budget.shape[1]
    entries, results, zeros = states + 2 * len(net.fill.rows), [], np.zeros

    def work(queue: np.ndarray) -> None:
        of_kernel = (np.empty(len(net.targets)), zeros(rows), zeros(rows, bool))
        own = Scratch(
            *of_kernel, zeros((1, entries)), zeros((2, states)), zeros(rows), zeros(states)
        )
        of_border = (zeros((count, *rows)), zeros((count + 3, count)))
        space = Work(zeros((6, *rows)), zeros((3, states)), *of_border, zeros(1))
        results.append(function(net, own, space, tables, queue, *rest))

    from_queue(work, members, 0.02 * (len(net.places) + entries))
    return results


def _centre_price(net: Network, tables: Tables, log_center: Tensor) -> Tensor:
    """It is NaN where the centre is 0 or infinite."""
    logs, offered = log_center, torch.from_numpy(net.offered).flatten()
    if tables.power == CAUSAL:
        logs = log_policy_of(log_center, offered, net.offered.shape[1])[0]
    price = unit_price(min(tables.power, ENTROPY), logs)[0]
    return torch.from_numpy(tables.weights).flatten(1) * price + 0 * log_center


def solve(problem: Problem, settings: Settings) -> Answer | None:
    """A member that is not converged has a guess, or NaN."""
    if (prepared := _prepared(problem, settings)) is None:
        return None
    cost, members, shape = problem.cost, len(problem.cost), prepared[0].offered.shape
    if problem.log_center is not None:
        cost = cost + _centre_price(*prepared, problem.log_center)
    log_q, multipliers = cost.new_zeros(cost.shape), cost.new_zeros(members, problem.constraints)
    if problem.log_guess is not None:
        log_q.copy_(problem.log_guess)
    report = cost.new_zeros(members, REPORT_SIZE)
    arrays = (_array(cost, *shape), _array(log_q, *shape), as_array(multipliers), as_array(report))
    _over_members(quick_forward, *prepared, members, settings.tolerance, *arrays)
    return Answer(log_q.exp(), log_q, multipliers, report, cost.new_zeros(members, 0))


def backward(
    problem: Problem, settings: Settings, log_q: Tensor, multipliers: Tensor, seeds: Any
) -> Tensor | None:
    """The gradient in the cost."""
    if (prepared := _prepared(problem, settings)) is None:
        return None
    gradient, shape = seed_of_logs(log_q, *seeds[:2]).contiguous(), prepared[0].offered.shape
    of_multipliers = torch.zeros_like(multipliers) if seeds[2] is None else seeds[2]
    border = (_array(table, problem.constraints) for table in (multipliers > 0, of_multipliers))
    arrays = (_array(log_q, *shape), *border, _array(gradient, *shape))
    return gradient if all(_over_members(quick_backward, *prepared, len(log_q), *arrays)) else None
