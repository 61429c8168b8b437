"""The reference back end: a conic programme through cvxpylayers, one member at a time.

It shares only the masks with the other back ends. cvxpylayers can return wrong numbers with no
error, so each answer is checked against the optimality conditions here.
"""

import contextlib
import functools
import importlib.util
import math
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.sparse import csr_array
from torch import Tensor

from occupancy.ops.failure import failure
from occupancy.structure.batch import Batch, Options, Tables, as_batch
from occupancy.structure.constants import (
    BARRIER,
    ENTROPY,
    NOT_CONVERGED,
    REPORT_SIZE,
    RESIDUAL,
    SOLVED,
    STATUS,
)
from occupancy.tensor.reach import extreme_mean
from occupancy.tensor.regularizer import price_at
from occupancy.tensor.solver.graph import graph_of_batch, summed
from occupancy.tensor.solver.load import Loaded, load

_ACCEPTED_RESIDUAL = 1e-5
_SCS = {"solve_method": "SCS", "eps": 1e-11, "max_iters": 200_000}


class _Support(NamedTuple):
    """What can carry mass, as the bytes of int64 arrays, so that it can be a key."""

    pairs: bytes
    row: bytes  # of each link
    target: bytes


@functools.lru_cache(maxsize=16)
def _conic_layer(
    support: _Support, actions: int, powers: tuple[float, ...], boxed: bool
) -> Callable[..., Any]:
    """A layer of (cost, source, bounds or kernel, weights), solving for a multiple of q."""
    import cvxpy as cp
    from cvxpylayers.torch import CvxpyLayer

    pairs, row, target = (np.frombuffer(part, np.int64) for part in support)
    states = np.unique(pairs // actions)

    def incidence(groups: np.ndarray, members: np.ndarray) -> csr_array:
        (inside,) = np.nonzero(np.isin(members, groups))
        places = (np.searchsorted(groups, members[inside]), inside)
        return csr_array((np.ones(len(inside)), places), (len(groups), len(members)))

    of_row, arriving = incidence(pairs, row), incidence(states, target)
    mass, source = cp.Variable(len(pairs)), cp.Parameter(len(states))
    ends = [cp.Parameter(max(len(row), 1)) for _ in range(2 if boxed else 1)]
    flows = [cp.multiply(end, of_row.T @ mass) if len(row) else end for end in ends]
    point = cp.Variable(len(row)) if boxed else mass
    inflow = arriving @ (point if boxed else flows[0]) if len(row) else 0 * cp.sum(ends[0])
    constraints = [incidence(states, pairs // actions) @ mass == inflow + source]
    if boxed:
        constraints += [of_row @ point == mass, point >= flows[0], point <= flows[1]]

    cost = cp.Parameter(point.shape)
    weights = [cp.Parameter(point.shape, nonneg=True) for _ in powers]
    objective = cost @ point
    for weight, power in zip(weights, powers, strict=True):
        if power in (BARRIER, ENTROPY):
            objective -= weight @ (cp.log(point) if power == BARRIER else cp.entr(point))
        else:
            objective -= weight @ cp.power(point, power)
    problem = cp.Problem(cp.Minimize(objective), constraints)
    return CvxpyLayer(problem, [cost, source, *ends, *weights], [point], solver="DIFFCP")


def _solve_member(loaded: Loaded, powers: tuple[float, ...]) -> Tensor:
    """`[1, live or not]`: the points of one member, on the CPU."""
    graph, points = loaded.graph, loaded.live_points[0]
    horizon, width, actions = graph.shape
    scale = max(int(points.sum()) // max(horizon - 1, 1), 1)  # conic solvers like variables near 1
    cost, weights = loaded.cost[0, points], list(loaded.weights[0, points].unbind(-1))
    for term, power in enumerate(powers):
        if power == ENTROPY:
            cost = cost - weights[term] * (1 + math.log(scale))
        weights[term] = weights[term] / scale**power
    row = torch.cat([links.row + k * width * actions for k, links in enumerate(graph.layers)])
    target = torch.cat([links.successor + (k + 1) * width for k, links in enumerate(graph.layers)])
    lower, upper, share = (torch.cat([bounds[i][0] for bounds in loaded.layers]) for i in range(3))
    live, pairs = (share > 0) & loaded.live_rows[0, row], loaded.live_rows[0].nonzero()[:, 0]
    if graph.boxed:
        # Bounds of 0 and 1 are moved out of the way: active, they would spoil the gradient.
        ends = [torch.where(lower > 0, lower, -1.0)[live], torch.where(upper < 1, upper, 2.0)[live]]
    else:
        ends = [lower[live] if live.any() else cost.new_zeros(1)]
    source = torch.nn.functional.pad(loaded.source[0], (0, (horizon - 1) * width))
    inputs = (cost / scale, scale * source[(pairs // actions).unique()], *ends, *weights)
    taped = torch.is_grad_enabled() and any(table.requires_grad for table in inputs)
    support = _Support(
        *(part.contiguous().numpy().tobytes() for part in (pairs, row[live], target[live]))
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about accuracy, which the residual judges
        layer = _conic_layer(support, actions, powers, graph.boxed)
        (point,) = layer(*inputs, solver_args=_SCS | ({"mode": "dense"} if taped else {}))
    return torch.zeros_like(loaded.cost).masked_scatter(points, point / scale)


def _residual(loaded: Loaded, powers: tuple[float, ...], q: Tensor) -> float:
    """The worst relative violation of feasibility or of Bellman's equation for the gradient."""
    graph, points, (horizon, width, actions) = loaded.graph, loaded.live_points, loaded.graph.shape
    if not (q[points] > 0).all():
        return math.inf
    price, stiffness = price_at(loaded.weights, powers, q.log())
    gradient, weighted = (torch.where(points, t, 0.0) for t in (loaded.cost - price, stiffness * q))
    mass, weighted = (graph.rows.total(t) if graph.boxed else t for t in (q, weighted))
    shares = graph.by_layer(torch.nan_to_num(q / graph.rows.each(mass))) if graph.boxed else []
    masses, scales, rows = (
        t.reshape(horizon, -1) for t in (mass, weighted / mass, loaded.live_rows)
    )
    value, outflow, errors = q.new_zeros(width), graph.by_state(mass)[0].sum(2), []
    errors.append(torch.nan_to_num(outflow[0] / loaded.source[0] - 1))
    for layer in range(horizon - 1, -1, -1):
        lower, upper = (graph.dense(layer, bound)[0] for bound in loaded.layers[layer][:2])
        share = graph.dense(layer, shares[layer])[0] if graph.boxed else lower
        if graph.boxed:
            ahead = graph.dense(layer, graph.by_layer(gradient)[layer])[0] + value
            played, best = (share * ahead).sum(-1), -extreme_mean(lower, upper, -ahead)
            errors.append(torch.maximum(lower - share, share - upper).clamp_min(0)[rows[layer]])
        else:
            best = played = share @ value + gradient.reshape(horizon, -1)[layer]
        if layer + 1 < horizon:
            errors.append(torch.nan_to_num(outflow[layer + 1] / (masses[layer] @ share) - 1))
        value = torch.where(rows[layer], best, math.inf).reshape(width, actions).amin(1)
        value = value.nan_to_num(posinf=0.0)
        errors.append(((played - value.repeat_interleave(actions)) / scales[layer])[rows[layer]])
    return float(torch.cat([error.flatten() for error in errors]).abs().max())


def _solve(batch: Batch) -> tuple[Tensor, int, float]:
    """q `[points]`, the status and the residual of a batch of one."""
    from diffcp import SolverError

    powers, boxed, _, points = batch.objective
    graph = graph_of_batch(batch)
    loaded, status = load(batch, graph)
    residual = math.inf
    if status == SOLVED:
        with contextlib.suppress(SolverError):
            q = _solve_member(loaded, powers)
            with torch.no_grad():
                residual = _residual(loaded, powers, q)
    if residual <= _ACCEPTED_RESIDUAL:
        return (summed(q, graph.point, points) if boxed else q)[0], SOLVED, residual
    return batch.cost.new_full((points,), math.nan), int(status) or NOT_CONVERGED, residual


def project(tables: Tables, options: Options) -> tuple[Tensor, Tensor, Tensor]:
    """q, ln q and the report, as `operators.project` gives them."""
    if importlib.util.find_spec("cvxpylayers") is None:
        raise ValueError("backend='cvxpy' needs cvxpylayers: pip install cvxpylayers")
    batch, axes = as_batch(tables, options), tables.cost.shape[:-1]
    with torch.device("cpu"):
        q = torch.empty(len(batch.cost), options.objective.points, dtype=torch.float64)
        report = q.new_zeros(len(q), REPORT_SIZE)
        for member in range(len(q)):
            own = batch.select(torch.tensor([member]))
            q[member], report[member, STATUS], report[member, RESIDUAL] = _solve(own)
    if options.strict and report[:, STATUS].any():
        raise failure(batch, report, axes)
    q = q.reshape(*axes, q.shape[1]).to(tables.cost.device)
    log_q = torch.where(q > 0, torch.where(q > 0, q, 1.0).log(), q.detach().log())
    return q, log_q, report.reshape(*axes, REPORT_SIZE).to(q.device)
