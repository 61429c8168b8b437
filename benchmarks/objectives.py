"""Convex objectives, equilibria, and the Euclidean and L1 projections, against conic solvers."""

import functools
import importlib.util
import warnings
from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np
import torch
from cvxpylayers.torch import CvxpyLayer
from scipy.sparse import csr_array, eye_array, kron
from torch import Tensor

import occupancy
from benchmarks import models
from benchmarks.measure import AGAINST, against, heading, row, to_nearest

Calls = tuple[Callable[[], Any], ...]  # ours, and the peer's forms; each gives values to compare
EXPLOITABILITY = 1e-4


def _with_gradient(solve: Callable[[Tensor], Tensor], given: Tensor) -> Callable[[], np.ndarray]:
    seed = torch.rand(1, generator=torch.Generator().manual_seed(0), dtype=given.dtype)

    def call() -> np.ndarray:
        q = solve(leaf := given.detach().requires_grad_())
        torch.autograd.grad((q - seed).square().sum(), leaf)
        return q.detach().numpy().ravel()

    return call


class _Flow:
    """A model's flow equations for CVXPY, on the pairs that can carry mass, scaled to be near 1."""

    def __init__(self, model: models.Model) -> None:
        q = occupancy.BregmanProjection(occupancy.PolicyEntropy())(model.polytope(), model.cost(0))
        self.live, reached = q.flatten().numpy() > 0, q.sum(-1).flatten().numpy() > 0
        leaving = csr_array(kron(eye_array(len(reached)), np.ones((1, q.shape[2]))))[:, self.live]
        arriving = csr_array(kron(eye_array(model.horizon, k=-1), model.kernel.T))[:, self.live]
        self.scale, self.leaving = float(len(model.start)), leaving
        self.q, self.x = cp.Variable(int(self.live.sum())), cp.Variable(int(reached.sum()))
        start = self.scale * np.r_[model.start, np.zeros(len(reached) - len(model.start))][reached]
        self.reached, self.of_state = reached, leaving[reached]
        self.balance = [(leaving - arriving)[reached] @ self.q == start]

    def causal(self) -> Any:
        self.balance += [self.x == self.of_state @ self.q]
        return cp.sum(cp.rel_entr(self.q, self.of_state.T @ self.x))

    def peer(self, objective: Any, solver: str = "CLARABEL", **options: Any) -> Callable[[], Any]:
        """CVXPY compiles the problem once, off the clock."""
        problem = cp.Problem(cp.Minimize(objective), self.balance)
        data, chain, inverse = problem.get_problem_data(solver, solver_opts=options)

        def call() -> np.ndarray:
            found = chain.solve_via_data(problem, data, solver_opts=dict(options))
            q, own = np.zeros(len(self.live)), self.q.id
            q[self.live] = chain.invert(found, inverse).primal_vars[own] / self.scale
            return q

        return call


def _congestion(weight: float) -> Calls:
    """Each state costs 50 times the square of its mass. Clarabel fails if all start in a corner."""
    model = models.grid(15, 20)
    flow, cost, polytope = _Flow(model), model.cost(1), model.polytope()
    layer = occupancy.BregmanProjection(occupancy.PolicyEntropy(weight))

    def ours(cost: Tensor) -> Tensor:
        return layer.minimize(
            polytope, lambda q: (cost * q).sum() + 50 * q.sum(-1).square().sum()
        ).q

    objective = cost.flatten().numpy()[flow.live] @ flow.q + 50 / flow.scale * cp.sum_squares(
        flow.x
    )
    return _with_gradient(ours, cost), flow.peer(objective + weight * flow.causal())


def _exploration() -> Calls:
    """The peer's objective is ours, times its scale."""
    model, weight = models.stationary_taxi(20), 0.01
    flow, polytope = _Flow(model), model.polytope()
    layer = occupancy.BregmanProjection(occupancy.PolicyEntropy(weight))

    def ours(bonus: Tensor) -> Tensor:
        def objective(q: Tensor) -> Tensor:
            visits = q.sum((0, 2)) / 20
            return (visits * (visits.log() - bonus)).sum()

        return layer.minimize(polytope, objective).q

    over_steps = csr_array(kron(np.ones((1, 20)), eye_array(len(model.start))))[:, flow.reached]
    visits = over_steps[over_steps.sum(1) > 0] @ flow.x / 20
    objective = -cp.sum(cp.entr(visits) + np.log(flow.scale) * visits)
    bonus = torch.zeros(len(model.start), dtype=torch.float64)
    return _with_gradient(ours, bonus), flow.peer(objective + weight * flow.causal())


def _euclidean(step: float) -> Calls:
    """A step of projected gradient descent from the uniform policy."""
    model, layer = models.stationary_taxi(20), occupancy.BregmanProjection(occupancy.Quadratic())
    flow, polytope, none = _Flow(model), model.polytope(), model.cost(0)
    point = occupancy.BregmanProjection(occupancy.PolicyEntropy())(polytope, none) - model.cost(
        step
    )
    flow.balance += [flow.q >= 0]
    objective = (
        cp.sum_squares(flow.q) / 2 - flow.scale * point.flatten().numpy()[flow.live] @ flow.q
    )
    accuracy = {"eps_abs": 1e-8 * flow.scale, "eps_rel": 0.0, "polishing": True, "max_iter": 10**4}
    return (
        _with_gradient(lambda point: layer(polytope, none, center=point), point),
        flow.peer(objective),
        flow.peer(objective, "OSQP", **accuracy),
    )


def _ball() -> Calls:
    (horizon, states, actions), rng = (5, 5, 3), np.random.default_rng(0)
    centre, start = rng.dirichlet(np.ones(states), (states, actions)), np.full(states, 1 / states)
    ball = occupancy.L1Ball(centre, 0.2, start, horizon=horizon)
    cost = torch.from_numpy(rng.normal(size=(32, *ball.point_shape)))
    layer, rows, scale = (
        occupancy.BregmanProjection(occupancy.Entropy()),
        horizon * states * actions,
        75,
    )

    q, x, given = cp.Variable(rows * states), cp.Variable(rows), cp.Parameter(rows * states)
    of_row, of_state = (
        kron(eye_array(rows * states // n // m), np.ones((1, n)))
        for n, m in ((states, 1), (actions, states))
    )
    arriving = kron(
        eye_array(horizon, k=-1), kron(np.ones((1, states * actions)), eye_array(states))
    )
    expected = cp.multiply(np.tile(centre.ravel(), horizon), of_row.T @ x)
    rules = [of_row @ q == x, of_row @ cp.pos(q - expected) <= 0.1 * x]
    rules += [of_state @ x == arriving @ q + scale * np.r_[start, np.zeros((horizon - 1) * states)]]
    problem = cp.Problem(cp.Minimize(given @ q - cp.sum(cp.entr(q))), rules)
    peer = CvxpyLayer(problem, [given], [q], solver="MOREAU")
    return (
        _with_gradient(lambda cost: layer(ball, cost), cost),
        lambda: peer(cost.flatten(1))[0].numpy().ravel() / scale,
    )


def _game(name: str, **size: int) -> Calls:
    """Each of MFGLib's solvers gets the best of a range of its constants, and stops on reaching the
    exploitability. Both sides call its reward function, and are judged by its own score."""
    from mfglib import alg, env, scoring

    game = getattr(env.Environment, name)(**size)
    states, actions, like = game.n_states, game.n_actions, torch.ones(*game.S, *game.A)
    kernel = game.prob(0, like).reshape(states, states * actions).T.numpy()
    flow = occupancy.StationaryPolytope(csr_array(kernel), game.mu0.flatten(), horizon=game.T + 1)

    def ours(toll: Tensor) -> Tensor:
        def cost(q: Tensor) -> Tensor:
            rewards = [game.reward(t, own.view_as(like)) for t, own in enumerate(q)]
            return toll - torch.stack(rewards).view_as(q)

        return layer.equilibrium(flow, cost).q

    toll = torch.zeros(flow.point_shape)
    for weight in 10 ** -np.arange(2, 7, 0.5):
        layer = occupancy.BregmanProjection(occupancy.PolicyEntropy(weight))
        policy = torch.nn.functional.normalize(ours(toll), 1, -1).view(-1, *like.shape)
        if scoring.exploitability_score(game, policy) <= EXPLOITABILITY:
            break
    solvers = [alg.OnlineMirrorDescent(rate) for rate in (1, 0.5, 2, 0.25, 0.1)]
    solvers += [alg.OccupationMeasureInclusion(rate) for rate in (0.1, 0.01, 0.001)]
    solvers += [alg.PriorDescent(eta, inner) for eta in (1, 3) for inner in (1, 5)]
    solvers += [alg.FictitiousPlay(), alg.MFOMO()]

    def peer(solver: Any, steps: int) -> list[float]:
        return solver.solve(game, max_iter=steps, atol=EXPLOITABILITY, rtol=None)[1]

    steps, reached = 3000, []
    for solver in solvers:  # one that needs more steps than the best so far cannot be faster
        if (scores := peer(solver, steps))[-1] <= EXPLOITABILITY:
            steps, reached = len(scores), [*reached, solver]
    call, q = _with_gradient(ours, toll), ours(toll).numpy().ravel()
    return call, *(functools.partial(lambda s: (peer(s, 3000), q)[1], s) for s in reached[-2:])


CASES: dict[str, tuple[str, Callable[[], Calls]]] = {
    "Congestion, 15 x 15, weight 0.1": ("Clarabel", lambda: _congestion(0.1)),
    "The same, weight 0.01": ("Clarabel", lambda: _congestion(0.01)),
    "Entropy of the visits, Taxi": ("Clarabel", _exploration),
    "Beach bar, 4 places, 3 steps": ("MFGLib", lambda: _game("beach_bar")),
    "Beach bar, 10 places, 6 steps": ("MFGLib", lambda: _game("beach_bar", n=10, bar_loc=5, T=5)),
    "Euclidean projection, Taxi, a short step": ("Clarabel or OSQP", lambda: _euclidean(0.001)),
    "The same, a long step": ("Clarabel or OSQP", lambda: _euclidean(1.0)),
    "L1 ball, (5, 5, 3), batch 32": ("cvxpylayers + moreau", _ball),
}


def main(device: torch.device) -> None:
    heading("One thread. Ours includes the backward pass, and the peers' do not.", AGAINST)
    dtype = torch.get_default_dtype()
    torch.set_default_dtype(torch.float64)
    for name, (peer, build) in CASES.items():
        if peer == "MFGLib" and importlib.util.find_spec("mfglib") is None:
            row(name, "skipped: pip install optuna rich, and pip install --no-deps mfglib")
            continue
        with warnings.catch_warnings(action="ignore"):
            against(name, peer, build(), to_nearest, 1e-3)
    torch.set_default_dtype(dtype)
