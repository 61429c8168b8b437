"""Causal entropy in torch: soft Bellman passes, and under a discount soft policy iteration.

The policy is pi(a | s) = exp((V(s) - Q(s, a)) / w(s)), with V the soft minimum of Q.
"""

import math

import numpy as np
import torch
from scipy.sparse import csr_array
from torch import Tensor

from occupancy.ops.implicit import network_for
from occupancy.ops.optimality import MAX_EXPONENT, start_of, weights_of
from occupancy.ops.sparse_solve import SparseSystem
from occupancy.ops.transforms import may_be_differentiated
from occupancy.structure.batch import Options, Tables
from occupancy.structure.constants import (
    COARSEST_TOLERANCE,
)
from occupancy.structure.network import Network
from occupancy.tensor.segments import each, each_or_zero, joined, log_sums, normalised, sums

_MAX_IMPROVEMENTS = 500


def log_softmax(scores: Tensor, live: Tensor) -> tuple[Tensor, Tensor]:
    """Over the last axis's live entries: ln of each share (0 for the others), and of the sum."""
    is_reached = live.any(-1, keepdim=True)
    scores = torch.where(live | ~is_reached, scores, -math.inf)
    top = scores.detach().amax(-1, keepdim=True)  # taken out first, so that the shares sum to 1
    rest = (scores - top).logsumexp(-1, keepdim=True)
    logs = torch.where(live, (scores - top) - rest, 0.0)
    return logs, torch.where(is_reached, top + rest, 0.0)[..., 0]


class Soft:
    """The formulas in torch, over the `live` pairs. Tables of pairs are `[..., states, A]`."""

    def __init__(self, live: Tensor, tables: Tables, options: Options) -> None:
        self.network = network = network_for(
            options.pattern, options.discount, tables.lower, with_zeros=tables.lower.requires_grad
        )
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
            self.cost = self.cost - self.weight[..., None] * log_softmax(log_center, self.live)[0]
        chance = each(tables.lower, network.position)
        is_played = each(live, network.row) & (network.target < network.states)
        self.carries = is_played & (chance > 0)
        # A zero may be raised, so it has a derivative too, unless it cuts its successor off.
        self._is_differentiated = may_be_differentiated(tables.lower)
        self._is_zero = is_played & (chance == 0) & each_or_zero(self.is_reached, network.target)
        chance = torch.where(self.carries | self._is_zero, chance, 0.0)
        self.chance = network.discount * normalised(
            chance, network.row, len(network.offered), options.slack
        )
        start = start_of(tables.start, network)
        self.start = torch.where(self.is_reached & (start > 0), start, 0.0)

    def _along_zeros(self, log_flow: Tensor, links: slice) -> Tensor:
        """chance * exp(log_flow) on the kernel's zeros, where logarithms have no derivative."""
        is_zero = self._is_zero[..., links]
        flow = torch.where(is_zero, log_flow, 0.0).clamp_max(MAX_EXPONENT).exp()
        return torch.where(is_zero, self.chance[..., links], 0.0) * flow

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
            log_policy, log_total = log_softmax(
                -q_values / weight[..., None], self.live[..., here, :]
            )
            values, log_policies = -weight * log_total, [log_policy, *log_policies]
        log_mass, layers = torch.where(self.start > 0, self.start, 1.0)[..., :width].log(), []
        log_chance = torch.where(self.carries, self.chance, 1.0).log()
        for links, row, log_policy in zip(network.layers, rows, log_policies, strict=True):
            layers.append((log_mass[..., None] + log_policy).flatten(-2))
            log_q, successor = each(layers[-1], row), network.successor[links]
            sent = log_q + log_chance[..., links]
            log_mass = log_sums(sent, self.carries[..., links], successor, width)
            if self._is_differentiated:
                added = self._along_zeros(log_q - each(log_mass, successor), links)
                log_mass = log_mass + sums(added, successor, width).log1p()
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
        return log_softmax(-q_values / self.weight[..., None], self.live)[0]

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
        if self._is_differentiated:
            log_q = each((unit[..., None] + log_policy).flatten(-2), network.row)
            moves = moves + self._along_zeros(log_q - each(unit, network.target), slice(None))
        source = self.start * torch.where(self.start > 0, -unit, 0.0).exp()
        mass = _evaluation(network, transposed=True)(joined(torch.ones_like(unit), -moves), source)
        log_mass = torch.where(self.is_reached, mass, 1.0).log() + unit
        return torch.where(self.live, log_mass[..., None] + log_policy, 0.0).flatten(-2)


def _evaluation(network: Network, *, transposed: bool) -> SparseSystem:
    """Of I - discount * P_pi, from its diagonal and then a value for each link."""
    states = torch.arange(network.states, device=network.row.device)
    rows, columns = (torch.cat([states, ends]) for ends in (network.source, network.target))
    return SparseSystem(rows, columns, transposed=transposed)


def _likeliest_paths(soft: Soft, log_policy: Tensor) -> Tensor:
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


def iterate_policy(soft: Soft) -> tuple[Tensor, int, Tensor]:
    """ln q, the steps taken, and each member's last change of ln pi."""
    log_policy = log_softmax(torch.zeros_like(soft.cost), soft.live)[0]
    steps, change, is_open = 0, torch.tensor(math.inf), True
    while is_open and steps < _MAX_IMPROVEMENTS:
        before, log_policy, steps = log_policy, soft.improved(log_policy), steps + 1
        last, change = change, ((log_policy - before).abs() / (1 - 1e-4 * before)).amax((1, 2))
        is_rounding = (change <= COARSEST_TOLERANCE) & (change > 0.1 * last)
        is_open = bool(((change > 1e-10) & ~is_rounding).any())
    return soft.under_discount(log_policy, _likeliest_paths(soft, log_policy)), steps, change
