"""Causal entropy, discounting, constraints and robust planning, against what a user would write."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import cvxpy as cp
import numpy as np
import torch
from scipy.sparse import csr_array, eye_array, kron
from torch import Tensor

import occupancy
from benchmarks import models
from benchmarks.measure import AGAINST, against, heading, row, to_nearest

ROBOT_VARIABLE = "ROBOT_INTERVALS"
Call = Callable[[], Any]


def _with_gradient(solve: Callable[[Tensor], Tensor], cost: Tensor) -> Call:
    def call() -> np.ndarray:
        q = solve(leaf := cost.detach().requires_grad_())
        torch.autograd.grad(q, leaf, cost)
        return q.detach().numpy()

    return call


def _soft_value_iteration(kernel: Tensor, start: Tensor, cost: Tensor) -> Tensor:
    values, policies = torch.zeros_like(start), []
    for step in reversed(cost.unbind()):
        scores = -(step + kernel @ values)
        values, policies = -scores.logsumexp(-1), [scores.softmax(-1), *policies]
    mass, q = start, []
    for policy in policies:
        q.append(mass[:, None] * policy)
        mass = q[-1].flatten() @ kernel.flatten(0, 1)
    return torch.stack(q)


def _causal(model: models.Model) -> tuple[Call, Call]:
    layer, flow = occupancy.BregmanProjection(occupancy.PolicyEntropy()), model.polytope()
    kernel = torch.from_numpy(model.kernel.toarray()).reshape(*model.loss.shape, -1)
    start, cost = torch.from_numpy(model.start), model.cost(10)
    return (
        _with_gradient(lambda cost: layer(flow, cost), cost),
        _with_gradient(lambda cost: _soft_value_iteration(kernel, start, cost), cost),
    )


def _discounted(count: int) -> tuple[Call, Call]:
    """Each constraint allows nine tenths of the unconstrained use of one action."""
    model, layer = models.stationary_taxi(1), occupancy.BregmanProjection(occupancy.Entropy())
    flow = occupancy.StationaryPolytope(model.kernel, model.start, discount=0.99)
    (states, actions), cost = model.loss.shape, model.cost(10)[0]
    free = layer(flow, cost)
    usage = torch.eye(actions, dtype=torch.float64)[:count, None].expand(-1, states, -1)
    budget = 0.9 * (usage * free).sum((1, 2))
    constraints = (usage, budget) if count else None
    live, reached = free.flatten().numpy() > 0, free.sum(1).numpy() > 0  # the peer gets no others
    balance = csr_array(kron(eye_array(states), np.ones((1, actions))) - 0.99 * model.kernel.T)
    balance, limits = balance[reached][:, live], usage.flatten(1).numpy()[:, live]

    def peer() -> np.ndarray:
        x, q = cp.Variable(int(live.sum())), np.zeros(states * actions)
        objective = cp.Minimize((cost.flatten().numpy()[live] - 1) @ x - cp.sum(cp.entr(x)))
        within = [limits @ x <= budget.numpy()] if count else []
        cp.Problem(objective, [balance @ x == model.start[reached], *within]).solve("CLARABEL")
        q[live] = x.value
        return q.reshape(states, actions)

    return _with_gradient(lambda cost: layer(flow, cost, constraints=constraints), cost), peer


def _garnet(states: int) -> tuple[Call, Call]:
    """The peer solves another problem, so the discounted one is checked by its balance of flows."""
    model, layer = models.garnet(states, 20), occupancy.BregmanProjection(occupancy.Entropy())
    flow = occupancy.StationaryPolytope(model.kernel, model.start, discount=0.99)
    layered, cost = model.polytope(), model.cost(10)
    ours = _with_gradient(lambda cost: layer(flow, cost), cost[0])
    q, peer = ours(), _with_gradient(lambda cost: layer(layered, cost), cost)
    balanced = (
        q / q.sum(1, keepdims=True) * (model.start + 0.99 * q.ravel() @ model.kernel)[:, None]
    )
    return ours, lambda: (peer(), balanced)[1]


def _soft_policy_iteration(kernel: Tensor, start: Tensor, cost: Tensor, discount: float) -> Tensor:
    """To a residual of 1e-10. At the answer, the last step alone has the whole gradient."""
    identity = torch.eye(start.shape[-1], dtype=cost.dtype)

    def improve(values: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        scores = -(cost + discount * (kernel.flatten(1, 2) @ values[..., None]).view_as(cost))
        policy = scores.softmax(-1)
        chain = identity - discount * (policy[:, :, None] @ kernel)[:, :, 0]
        return -scores.logsumexp(-1) - values, policy, chain

    values = torch.zeros_like(start)
    with torch.no_grad():
        while (step := improve(values))[0].abs().max() > 1e-10:
            values = values + torch.linalg.solve(step[2], step[0])
    _, policy, chain = improve(values + torch.linalg.solve(step[2], improve(values)[0]))
    return torch.linalg.solve(chain.mT, start)[..., None] * policy


def _dense_batch(members: int, states: int, actions: int) -> tuple[Call, Call]:
    rng, layer = np.random.default_rng(0), occupancy.BregmanProjection(occupancy.PolicyEntropy())
    kernel = torch.from_numpy(rng.dirichlet(np.ones(states), (members, states, actions)))
    start = torch.full((members, states), 1 / states, dtype=torch.float64)
    flow = occupancy.StationaryPolytope(kernel, start, discount=0.95)
    cost = torch.from_numpy(rng.normal(size=(members, states, actions)))
    return (
        _with_gradient(lambda cost: layer(flow, cost), cost),
        _with_gradient(lambda cost: _soft_policy_iteration(kernel, start, cost, 0.95), cost),
    )


def _robot() -> tuple[Call, Call]:
    model = models.interval_model(Path(os.environ[ROBOT_VARIABLE]), 30)
    box, sizes = model.box(), np.diff(model.upper.indptr)
    real = np.arange(sizes.max()) < sizes[:, None]
    successors, lower, room = np.zeros(real.shape, int), np.zeros(real.shape), np.zeros(real.shape)
    successors[real], lower[real] = model.upper.indices, model.lower.data
    room[real], spare = model.upper.data - model.lower.data, 1 - lower.sum(1, keepdims=True)

    def peer() -> float:
        values = model.loss[-1, :, 0].numpy()
        for _ in range(30):
            ahead = values[successors]
            order = np.argsort(-ahead, 1)
            ranked = np.take_along_axis(room, order, 1)
            added = np.clip(spare - (ranked.cumsum(1) - ranked), 0, ranked)
            means = (lower * ahead + added * np.take_along_axis(ahead, order, 1)).sum(1)
            values = means.reshape(len(values), -1).min(1)
        return values[0]

    return lambda: box.plan(model.loss, nature="worst").value.item(), peer


CASES: dict[str, tuple[str, Callable[[], tuple[Call, Call]]]] = {
    "Causal entropy, 10 x 10 grid, horizon 25": (
        "dense torch",
        lambda: _causal(models.grid(10, 25)),
    ),
    "Causal entropy, Taxi, horizon 50": (
        "dense torch",
        lambda: _causal(models.stationary_taxi(50)),
    ),
    "Taxi, discount 0.99, entropy": ("CVXPY + Clarabel", lambda: _discounted(0)),
    "The same with two constraints": ("CVXPY + Clarabel", lambda: _discounted(2)),
    "Garnet, 1,500 states, discount 0.99": ("ours at horizon 20", lambda: _garnet(1500)),
    "Garnet, 15,000 states": ("ours at horizon 20", lambda: _garnet(15000)),
    "Causal entropy, 32 dense models, 100 states": (
        "dense torch",
        lambda: _dense_batch(32, 100, 4),
    ),
    "Causal entropy, 500 models, 5 states": ("dense torch", lambda: _dense_batch(500, 5, 2)),
    "Worst case of the robot, 30 steps": ("NumPy", _robot),
}


def main(device: torch.device) -> None:
    heading("One thread. Ours includes the backward pass, and so does dense torch.", AGAINST)
    for name, (peer, build) in CASES.items():
        if build is _robot and not os.environ.get(ROBOT_VARIABLE):
            row(name, f"skipped: set {ROBOT_VARIABLE} to its .tra file")
        else:
            against(name, peer, build(), to_nearest, 1e-2)
