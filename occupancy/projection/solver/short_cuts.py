"""Compiled passes over a horizon for three common problems with no constraints.

They are causal entropy or a quadratic term on one kernel, and the entropy on an L1 ball.
Both functions return None unless the input is plainly valid and no digit is at risk. The general
executor then takes the problem.
"""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from occupancy._base.devices import as_array, as_contiguous
from occupancy._base.threads import from_queue
from occupancy._graph.graph import kept_values
from occupancy._graph.pattern import packed
from occupancy.projection.solver.ball_jit import ball_passes
from occupancy.projection.solver.constants import (
    CAUSAL,
    ENTROPY,
    QUADRATIC,
    REPORT_SIZE,
)
from occupancy.projection.solver.euclid_jit import euclid_passes
from occupancy.projection.solver.general.load import log_policy_of
from occupancy.projection.solver.problem import Answer, Problem, Settings
from occupancy.projection.solver.soft_jit import Steady, is_valid, soft_passes


def _passes(problem: Problem, settings: Settings) -> Callable[..., bool] | None:
    power, *others = problem.powers
    if (
        settings.backend != "numba"
        or problem.usage is not None
        or problem.cyclic
        or set(others) - {power}
    ):
        return None
    if problem.is_ball:
        return ball_passes if power == ENTROPY and problem.places is None else None
    return None if problem.boxed else {CAUSAL: soft_passes, QUADRATIC: euclid_passes}.get(power)


def _steady(problem: Problem, settings: Settings) -> Steady:
    pattern, weights, kernel = problem.pattern, as_array(problem.weights), as_array(problem.lower)
    kept = (
        np.ones(kernel.shape[1], bool) if problem.is_ball else kept_values(pattern, problem.lower)
    )
    links, positions = packed(pattern, kept)
    if problem.places is None:
        weights = weights.sum(1, keepdims=True)
    else:
        stride = links.row_of.shape[2] if CAUSAL in problem.powers else 1
        weights = weights[:, as_array(problem.places)[::stride]].sum(-1)
    tables = (
        kernel[:, positions],
        np.empty((1, 0)) if problem.upper is None else as_array(problem.upper),
        np.ones(1) if problem.discount is None else as_array(problem.discount)[:, 0],
        weights,
        np.eye(1, links.row_of.shape[1]) if problem.start is None else as_array(problem.start),
    )
    room = np.diff(links.starts)[links.row_of].sum() if QUADRATIC in problem.powers else 0
    return Steady._make([links, *map(np.ascontiguousarray, tables), int(room), settings.slack])


def _run(passes: Callable, model: Steady, tables: tuple[np.ndarray, ...], is_adjoint: bool) -> bool:
    results: list[bool] = []

    def work(queue: np.ndarray) -> None:
        results.append(passes(model, queue, tables, is_adjoint))

    from_queue(work, len(tables[0]), (0.02 if passes is soft_passes else 0.5) * tables[0].shape[1])
    return all(results)


def solve(problem: Problem, settings: Settings) -> Answer | None:
    if (passes := _passes(problem, settings)) is None:
        return None
    model = _steady(problem, settings)
    if not (is_valid(model) and as_array(problem.weights).min() >= 0):
        return None
    links, weights = model.links, model.weights
    cost, is_bad, (_, width, actions) = problem.cost, None, links.row_of.shape
    if problem.is_ball and problem.per_row:
        cost = cost.repeat_interleave(width, 1)
    if problem.log_center is not None:
        is_bad = ~problem.log_center.isfinite()
        logs = problem.log_center.masked_fill(is_bad, 0.0)
        if passes is soft_passes:
            logs = log_policy_of(logs, (problem.pattern.row_of >= 0).flatten(), actions)[0]
        logs = logs.reshape(len(cost), weights.shape[1], -1)
        cost = cost - (torch.from_numpy(weights)[..., None] * logs).flatten(1)
    q, log_q = np.empty(cost.shape), np.empty(cost.shape)
    if not _run(passes, model, (as_contiguous(cost), q, log_q), False):
        return None
    if is_bad is not None and (is_bad.numpy() & (log_q > -np.inf)).any():
        return None
    none, report = np.empty((len(q), 0)), np.zeros((len(q), REPORT_SIZE))
    return Answer(*map(torch.from_numpy, (q, log_q, none, report, none.copy())))


def adjoint(problem: Problem, settings: Settings, log_q: Tensor) -> Callable[..., Tensor | None]:
    """From the gradients in q and ln q to that in the cost."""
    passes = _passes(problem, settings)
    if passes is None or np.isnan(as_array(log_q)[:, 0]).any():
        return lambda of_q, of_log_q: None
    model, logs = _steady(problem, settings), as_contiguous(log_q)

    def gradient(seed: Tensor | None, of_log_q: Tensor | None) -> Tensor | None:
        if of_log_q is not None:
            if (log_q.nan_to_num(neginf=0) < -500).any():
                return None
            seed = (of_log_q / log_q.exp()).where(log_q.isfinite(), 0.0) + (
                0 if seed is None else seed
            )
        if seed is None:
            return None
        seed = seed.where(log_q > -np.inf, 0.0) if problem.is_ball else seed
        if not _run(
            passes, model, (as_contiguous(seed), found := np.empty(logs.shape), logs), True
        ):
            return None
        table = torch.from_numpy(found)
        return (
            table.view(len(table), problem.cost.shape[1], -1).sum(-1) if problem.is_ball else table
        )

    return gradient
