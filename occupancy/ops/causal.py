"""Projections under causal entropy, which for a known kernel need no Newton step.

The policy is pi(a | s) = exp((V(s) - Q(s, a)) / w(s)), with V the soft minimum of Q. Over a horizon
that takes one pass back and one forward. Under a discount it is soft policy iteration.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from scipy.sparse import csr_array
from torch import Tensor

from occupancy.compiled.soft import soft_backward, soft_forward
from occupancy.ops.implicit import Tensors, is_last_derivative, network_for
from occupancy.ops.optimality import start_of, weights_of
from occupancy.ops.projection_problem import Projection
from occupancy.ops.sparse_solve import SparseSystem
from occupancy.structure.batch import Batch, Options, Tables, weights_of_points
from occupancy.structure.constants import (
    COARSEST_TOLERANCE,
    ENTROPY,
    NOT_CONVERGED,
    SOLVED,
    START_SLACK,
)
from occupancy.structure.host import as_array
from occupancy.structure.network import Network, compressed
from occupancy.tensor.segments import each, each_or_zero, joined, log_sums, normalised, sums
from occupancy.tensor.solver.graph import graph_of
from occupancy.tensor.solver.reachable import load_discounted
from occupancy.tensor.solver.tables import load

_MAX_IMPROVEMENTS = 500
_COST = Tables._fields.index("cost")


def _log_softmax(scores: Tensor, live: Tensor) -> tuple[Tensor, Tensor]:
    """Over the last axis's live entries: ln of each share (0 for the others), and of the sum."""
    is_reached = live.any(-1, keepdim=True)
    scores = torch.where(live | ~is_reached, scores, -math.inf)
    top = scores.detach().amax(-1, keepdim=True)  # taken out first, so that the shares sum to 1
    rest = (scores - top).logsumexp(-1, keepdim=True)
    logs = torch.where(live, (scores - top) - rest, 0.0)
    return logs, torch.where(is_reached, top + rest, 0.0)[..., 0]


class _Soft:
    """The formulas in torch, over the `live` pairs. Tables of pairs are `[..., states, A]`."""

    def __init__(self, live: Tensor, tables: Tables, options: Options) -> None:
        self.network = network = network_for(options.pattern, options.discount, tables.lower)
        pairs = (network.states, network.shape[2])
        self.live = live.unflatten(-1, pairs)
        weights = torch.where(live, weights_of(tables, options).sum(-1), 0.0).unflatten(-1, pairs)
        self.is_reached = self.live.any(-1)
        self.weight = torch.where(
            self.is_reached, weights.sum(-1) / self.live.sum(-1).clamp_min(1), 1.0
        )
        self.cost = torch.where(live, tables.cost, 0.0).unflatten(-1, pairs)
        if tables.log_center is not None:
            log_center = torch.where(live, tables.log_center, 0.0).unflatten(-1, pairs)
            self.cost = self.cost - self.weight[..., None] * _log_softmax(log_center, self.live)[0]
        chance = each(tables.lower, network.position)
        self.carries = each(live, network.row) & (chance > 0) & (network.target < network.states)
        chance = torch.where(self.carries, chance, 0.0)
        self.chance = network.discount * normalised(
            chance, network.row, len(network.offered), options.slack
        )
        start = start_of(tables.start, network)
        self.start = torch.where(self.is_reached & (start > 0), start, 0.0)

    def over_horizon(self) -> Tensor:
        """ln q, and 0 for a pair that is not live."""
        network, (_, width, actions) = self.network, self.network.shape
        states = [slice(k * width, (k + 1) * width) for k in range(len(network.layers))]
        rows = [network.row[links] % (width * actions) for links in network.layers]
        values, log_policies = torch.zeros_like(self.weight[..., :width]), list[Tensor]()
        for links, here, row in reversed(list(zip(network.layers, states, rows, strict=True))):
            future = sums(
                self.chance[..., links] * each(values, network.successor[links]),
                row,
                width * actions,
            )
            q_values = self.cost[..., here, :] + future.unflatten(-1, (width, actions))
            weight = self.weight[..., here]
            log_policy, log_total = _log_softmax(
                -q_values / weight[..., None], self.live[..., here, :]
            )
            values, log_policies = -weight * log_total, [log_policy, *log_policies]
        log_mass, layers = torch.where(self.start > 0, self.start, 1.0)[..., :width].log(), []
        log_chance = torch.where(self.carries, self.chance, 1.0).log()
        for links, row, log_policy in zip(network.layers, rows, log_policies, strict=True):
            layers.append((log_mass[..., None] + log_policy).flatten(-2))
            sent = each(layers[-1], row) + log_chance[..., links]
            log_mass = log_sums(sent, self.carries[..., links], network.successor[links], width)
        return torch.where(self.live.flatten(-2), torch.cat(layers, -1), 0.0)

    def improved(self, log_policy: Tensor) -> Tensor:
        """One step of soft policy iteration, which is Newton's method."""
        network, policy = self.network, log_policy.exp() * self.live
        reward = (policy * (self.cost + self.weight[..., None] * log_policy)).sum(-1)
        moves = each(policy.flatten(-2), network.row) * self.chance
        values = _evaluation(network, transposed=False)(
            joined(torch.ones_like(reward), -moves), reward
        )
        future = sums(
            self.chance * each_or_zero(values, network.target), network.row, len(network.offered)
        )
        q_values = self.cost + future.reshape(self.cost.shape)
        return _log_softmax(-q_values / self.weight[..., None], self.live)[0]

    def log_moves(self, log_policy: Tensor) -> Tensor:
        log_chance = torch.where(self.carries, self.chance, 1.0).log()
        return torch.where(
            self.carries, each(log_policy.flatten(-2), self.network.row) + log_chance, -math.inf
        )

    def under_discount(self, log_policy: Tensor, unit: Tensor) -> Tensor:
        """ln q, solved for in a `unit` near each state's ln mass, so that none underflows."""
        network = self.network
        moves = (
            self.log_moves(log_policy) + each(unit, network.source) - each(unit, network.target)
        ).exp()
        source = self.start * torch.where(self.start > 0, -unit, 0.0).exp()
        mass = _evaluation(network, transposed=True)(joined(torch.ones_like(unit), -moves), source)
        log_mass = torch.where(self.is_reached, mass, 1.0).log() + unit
        return torch.where(self.live, log_mass[..., None] + log_policy, 0.0).flatten(-2)


def _evaluation(network: Network, *, transposed: bool) -> SparseSystem:
    """Of I - discount * P_pi, from its diagonal and then a value for each link."""
    states = torch.arange(network.states, device=network.row.device)
    rows, columns = (torch.cat([states, ends]) for ends in (network.source, network.target))
    return SparseSystem(rows, columns, transposed=transposed)


def _likeliest_paths(soft: _Soft, log_policy: Tensor) -> Tensor:
    """`[B, states]`: ln of the discounted chance of each state's likeliest path, or 0."""
    from scipy.sparse.csgraph import dijkstra  # slow to import

    network, states, found = soft.network, soft.network.states, []
    keys, edge = (network.source * states + network.target).unique(return_inverse=True)
    ends = np.r_[keys.numpy() % states, np.arange(states)]
    starts = np.r_[np.searchsorted(keys.numpy(), states * np.arange(states + 1)), len(ends)]
    moves = log_sums(soft.log_moves(log_policy), soft.carries, edge, len(keys))
    moves = torch.where(sums(soft.carries.double(), edge, len(keys)) > 0, moves, -math.inf)
    for logs in joined(moves, soft.start.log()).numpy():
        edges = csr_array((np.maximum(-logs, 1e-300), ends, starts), (states + 1, states + 1))
        found.append(-dijkstra(edges, indices=states)[:states])
    return torch.where(soft.is_reached, torch.from_numpy(np.array(found)), 0.0)


def _iterate(soft: _Soft) -> tuple[Tensor, int, Tensor]:
    """ln q, the steps taken, and each member's last change of ln pi."""
    log_policy = _log_softmax(torch.zeros_like(soft.cost), soft.live)[0]
    steps, change, is_open = 0, torch.tensor(math.inf), True
    while is_open and steps < _MAX_IMPROVEMENTS:
        before, log_policy, steps = log_policy, soft.improved(log_policy), steps + 1
        last, change = change, ((log_policy - before).abs() / (1 - 1e-4 * before)).amax((1, 2))
        is_rounding = (change <= COARSEST_TOLERANCE) & (change > 0.1 * last)
        is_open = bool(((change > 1e-10) & ~is_rounding).any())
    return soft.under_discount(log_policy, _likeliest_paths(soft, log_policy)), steps, change


def _in_torch(batch: Batch, options: Options) -> tuple[Tensor, Tensor, Tensor]:
    if options.discount < 1:
        batch = batch.select(torch.arange(len(batch.cost), device="cpu"))
    graph = graph_of(batch.pattern, False, batch.lower != 0)
    loaded, status = (load_discounted if options.discount < 1 else load)(batch, graph)
    is_valid = status == SOLVED
    live = loaded.live_rows & is_valid[:, None]
    tables = Tables(
        batch.lower, None, batch.start, batch.cost, batch.weights, batch.log_center, None
    )
    soft = _Soft(live, tables, options._replace(places=batch.places))
    none = torch.zeros_like(loaded.cost_range)
    log_q, steps, change = (
        _iterate(soft) if options.discount < 1 else (soft.over_horizon(), 0, none)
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
        self._tape: tuple[Any, ...] | None = None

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
            log_center = _log_softmax(log_center.masked_fill(is_bad | ~offered, 0.0), offered)[0]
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
        self._tape = links, chances, weights, mass, policy
        answer = (q.reshape(members, -1), log_q.reshape(members, -1), np.zeros((members, 4)))
        return tuple(map(torch.from_numpy, answer))  # type: ignore[return-value]

    def gradients(
        self, found: Tensors, inputs: Sequence[Any], seeds: Sequence[Any], wanted: Sequence[bool]
    ) -> Sequence[Any]:
        is_batched = any(
            s is not None and torch._C._functorch.is_legacy_batchedtensor(s) for s in seeds
        )
        is_quick = sum(wanted) == wanted[_COST] and is_last_derivative() and not is_batched
        if self._tape is None or not is_quick or self._tape[-1].size != inputs[_COST].numel():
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
        soft = _Soft(live, tables, self._options)
        if self._options.discount == 1:
            return soft.over_horizon()
        log_policy, unit = _log_softmax(
            torch.where(live, log_q, 0.0).reshape(soft.live.shape), soft.live
        )
        return soft.under_discount(soft.improved(log_policy), unit.detach())


def _is_plain(
    links: Any, chances: np.ndarray, weights: np.ndarray, start: np.ndarray, slack: float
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
