"""Projections under causal entropy, which for a known kernel need no Newton step.

Compiled code solves the plain ones over a horizon, and finds their gradient in the cost. All else
is left to `soft_policy.py`.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from occupancy.compiled.soft import soft_backward, soft_forward
from occupancy.ops.implicit import Tensors, is_last_derivative
from occupancy.ops.projection_problem import Projection
from occupancy.ops.soft_policy import Soft, iterate_policy, log_softmax
from occupancy.structure.batch import Batch, Options, Tables, weights_of_points
from occupancy.structure.constants import (
    COARSEST_TOLERANCE,
    ENTROPY,
    NOT_CONVERGED,
    REPORT_SIZE,
    SOLVED,
    START_SLACK,
)
from occupancy.structure.host import as_array
from occupancy.structure.network import Compressed, compressed
from occupancy.tensor.solver.graph import graph_of_batch
from occupancy.tensor.solver.load import load
from occupancy.tensor.solver.load_discounted import load_discounted

_COST = Tables._fields.index("cost")


class _Tape(NamedTuple):
    """What a compiled solve keeps for its backward pass."""

    links: Compressed
    chances: np.ndarray
    weights: np.ndarray
    mass: np.ndarray
    policy: np.ndarray


def _in_torch(batch: Batch, options: Options) -> tuple[Tensor, Tensor, Tensor]:
    if options.discount < 1:
        batch = batch.select(torch.arange(len(batch.cost), device="cpu"))
    graph = graph_of_batch(batch)
    loaded, status = (load_discounted if options.discount < 1 else load)(batch, graph)
    is_valid = status == SOLVED
    live = loaded.live_rows & is_valid[:, None]
    tables = Tables(
        batch.lower, None, batch.start, batch.cost, batch.weights, batch.log_center, None
    )
    soft = Soft(live, tables, options._replace(places=batch.places))
    none = torch.zeros_like(loaded.cost_range)
    log_q, steps, change = (
        iterate_policy(soft) if options.discount < 1 else (soft.over_horizon(), 0, none)
    )
    is_found = log_q.isfinite().all(1) & (change <= COARSEST_TOLERANCE)
    status = torch.where(is_valid & ~is_found, NOT_CONVERGED, status)
    log_q = torch.where((status == SOLVED)[:, None], torch.where(live, log_q, -math.inf), math.nan)
    residual = torch.where(is_valid, change, math.inf)
    return log_q.exp(), log_q, torch.stack([status.double(), none + steps, residual, none], 1)


class Causal(Projection):
    """Each weight is the same for all actions of a state."""

    def __init__(self, options: Options) -> None:
        # The checks of the input, and their messages, are those of the entropy.
        objective = options.objective._replace(powers=(ENTROPY,) * len(options.objective.powers))
        super().__init__(self._find, options._replace(objective=objective))
        self._tape: _Tape | None = None

    def _find(self, batch: Batch, options: Options) -> tuple[Tensor, Tensor, Tensor]:
        is_compiled = options.compiled and options.discount == 1
        return (self._compiled(batch) if is_compiled else None) or _in_torch(batch, options)

    def _compiled(self, batch: Batch) -> tuple[Tensor, Tensor, Tensor] | None:
        """None unless the input is plainly valid and no mass underflows."""
        members, shape = len(batch.cost), batch.pattern.row_of.shape
        kernel = as_array(batch.lower)
        links, positions = compressed(batch.pattern, kernel)
        chances = np.ascontiguousarray(kernel[:, positions])
        weights = as_array(weights_of_points(batch.weights, batch.places)[:, :: shape[2]])
        start = np.eye(1, shape[1]) if batch.start is None else as_array(batch.start)
        if not _is_plain(links, chances, weights, start, batch.slack):
            return None
        weights = np.array(
            np.broadcast_to(weights.sum(-1), (members, shape[0] * shape[1])), order="C"
        )
        weights = weights.reshape(members, *shape[:2])
        cost = batch.cost.cpu().reshape(members, *shape)
        if batch.log_center is not None:
            log_center = batch.log_center.cpu().reshape(cost.shape)
            offered = batch.pattern.row_of >= 0
            is_bad = offered & ~log_center.isfinite()
            log_center = log_softmax(log_center.masked_fill(is_bad | ~offered, 0.0), offered)[0]
            cost = cost - torch.from_numpy(weights)[..., None] * log_center
        costs = np.ascontiguousarray(cost.numpy())
        mass = np.zeros((members, shape[0] + 1, shape[1]))
        mass[:, 0], values = start, np.zeros(mass.shape[1:])
        policy, q, log_q = (np.empty(costs.shape) for _ in range(3))
        for i in range(members):
            own = (chances[i % len(chances)], costs[i], weights[i])
            if not soft_forward(links, *own, mass[i], policy[i], q[i], log_q[i], values):
                return None
        if batch.log_center is not None and (is_bad.numpy() & (log_q > -np.inf)).any():
            return None
        self._tape = _Tape(links, chances, weights, mass, policy)
        answer = (
            q.reshape(members, -1),
            log_q.reshape(members, -1),
            np.zeros((members, REPORT_SIZE)),
        )
        return tuple(map(torch.from_numpy, answer))  # type: ignore[return-value]

    def gradients(
        self, found: Tensors, inputs: Sequence[Any], seeds: Sequence[Any], wanted: Sequence[bool]
    ) -> Sequence[Any]:
        is_batched = any(
            s is not None and torch._C._functorch.is_legacy_batchedtensor(s) for s in seeds
        )
        is_quick = sum(wanted) == wanted[_COST] and is_last_derivative() and not is_batched
        if self._tape is None or not is_quick or self._tape.policy.size != inputs[_COST].numel():
            return super().gradients(found, inputs, seeds, wanted)
        links, chances, weights, mass, policy = self._tape
        of_q, of_log_q = (
            np.empty((len(policy), 0, 0, 0))
            if seed is None
            else np.ascontiguousarray(as_array(seed)).reshape(policy.shape)
            for seed in seeds
        )
        gradient = np.empty(policy.shape)
        for i in range(len(policy)):
            own = (chances[i % len(chances)], weights[i], mass[i], policy[i])
            of_states = np.zeros((2, *mass.shape[1:]))
            soft_backward(links, *own, of_q[i], of_log_q[i], gradient[i], of_states)
        cost = inputs[_COST]
        result = torch.from_numpy(gradient.reshape(cost.shape)).to(cost.device)
        return [result if need else None for need in wanted]

    def _change(self, log_q: Tensor, tables: Tables) -> Tensor:
        live = log_q.isfinite()
        soft = Soft(live, tables, self._options)
        if self._options.discount == 1:
            return soft.over_horizon()
        log_policy, unit = log_softmax(
            torch.where(live, log_q, 0.0).reshape(soft.live.shape), soft.live
        )
        return soft.under_discount(soft.improved(log_policy), unit.detach())


def _is_plain(
    links: Compressed, chances: np.ndarray, weights: np.ndarray, start: np.ndarray, slack: float
) -> bool:
    """A chance so small that a row's least flow along it would vanish is not plain either."""
    totals = np.add.reduceat(
        np.hstack([chances, np.zeros((len(chances), 1))]), links.starts[:-1], 1
    )
    in_start = np.where(start >= 0, start, np.nan).sum(1)
    return bool(
        ((chances == 0) | (chances > 1e-30)).all()
        and (totals <= 1 + slack).all()
        and ((weights > 0) & (weights < np.inf)).all()
        and ((in_start > 0) & (in_start <= 1 + START_SLACK)).all()
    )
