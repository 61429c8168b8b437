"""A time-homogeneous model as dense arrays, with answers that share no code with the package."""

from typing import NamedTuple

import cvxpy as cp
import numpy as np
import torch
from scipy.optimize import linprog

import occupancy

CAUSAL = "causal"


class Model(NamedTuple):
    """A known kernel is both bounds. Its points are [H, S, A], or [H, S, A, S] if it is `boxed`."""

    lower: np.ndarray
    upper: np.ndarray
    start: np.ndarray
    boxed: bool
    horizon: int | None = None
    discount: float | None = None

    @property
    def span(self):
        return {"horizon": self.horizon, "discount": self.discount}

    @property
    def shape(self):
        return (self.horizon or 1, *self.lower.shape[: 3 if self.boxed else 2])

    def polytope(self):
        tables = [torch.from_numpy(table) for table in (self.lower, self.upper, self.start)]
        if self.boxed:
            return occupancy.StationaryBox(*tables, **self.span)
        return occupancy.StationaryPolytope(*tables[1:], **self.span)

    def flow(self):
        """`leaving` and `arriving`, [states, points], and the start of all states."""
        horizon, states = self.shape[:2]
        kernel = self.upper.reshape(-1, states)
        step = np.tile(np.eye(states), (len(kernel), 1)) if self.boxed else kernel
        leaving = np.kron(np.eye(horizon * states), np.ones(len(step) // states))
        later = np.eye(horizon, k=-bool(self.horizon)) * (
            1 if self.discount is None else self.discount
        )
        return leaving, np.kron(later, step.T), np.r_[self.start, np.zeros((horizon - 1) * states)]

    def feasible(self, q):
        """CVXPY's constraints on a flat variable."""
        leaving, arriving, start = self.flow()
        constraints = [(leaving - arriving) @ q == start]
        if self.boxed:
            states, layers = self.shape[1], self.shape[0]
            mass = np.kron(np.eye(q.size // states), np.ones((states, states))) @ q
            lower, upper = (np.tile(bound.ravel(), layers) for bound in self[:2])
            constraints += [q >= cp.multiply(lower, mass), q <= cp.multiply(upper, mass)]
        return constraints

    def minimise(self, cost, phi=None, usage=None, budget=None):
        """q, the multipliers and the least objective, which is infinite if there is no q."""
        q = cp.Variable(cost.size, nonneg=True)
        limits = [] if usage is None else [usage.reshape(len(usage), -1) @ q <= budget]
        objective = cp.Minimize(cost.ravel() @ q + (phi(q) if phi else 0))
        problem = cp.Problem(objective, self.feasible(q) + limits)
        accuracy = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), 1e-11)
        problem.solve(cp.CLARABEL, **accuracy) if phi else problem.solve(cp.SCIPY)
        return q.value, limits and limits[0].dual_value, problem.value

    def causal(self, weight, center=None):
        """The regularizer of `PolicyEntropy`, for `minimise`."""
        actions = self.shape[2]
        in_state = np.kron(np.eye(np.prod(self.shape[:2])), np.ones((actions, actions)))
        prior = 1.0 if center is None else center.ravel() / (in_state @ center.ravel())
        weights = np.broadcast_to(weight, self.shape).ravel()
        return lambda q: weights @ cp.rel_entr(q, cp.multiply(prior, in_state @ q))

    def is_feasible(self, usage, budget):
        """Whether HiGHS finds a q that meets the constraints, and has no mass on a huge entry."""
        leaving, arriving, start = self.flow()
        usage, count = usage.reshape(len(usage), -1), leaving.shape[1]
        is_barred = (usage >= 1e6).any(0)
        rows, ends = [np.where(is_barred, 0.0, usage)], [budget]
        if self.boxed:
            mass = np.kron(np.eye(count // self.shape[1]), np.ones((self.shape[1],) * 2))
            lower, upper = (np.tile(bound.ravel(), self.shape[0])[:, None] for bound in self[:2])
            rows += [lower * mass - np.eye(count), np.eye(count) - upper * mass]
            ends += [np.zeros(2 * count)]
        bounds = [(0, 0 if barred else None) for barred in is_barred]
        problem = (np.vstack(rows), np.concatenate(ends), leaving - arriving, start, bounds)
        found = linprog(np.zeros(count), *problem, options={"primal_feasibility_tolerance": 1e-10})
        return found.status == 0


def random_model(rng, *, boxed=False, states=4, actions=2, kept=1.0, width=0.1, leak=0.0, **span):
    """Each row keeps a share `kept` of its successors, and a known one loses up to `leak`."""
    order = rng.random((states, actions, states))
    kernel = (rng.gamma(1.0, size=order.shape) + 0.02) * (
        (order == order.max(-1, keepdims=True)) | (order < kept)
    )
    kernel /= kernel.sum(-1, keepdims=True)
    start = rng.dirichlet(np.ones(states)) if kept == 1 else np.eye(states)[0]
    if not boxed:
        kernel *= 1 - leak * rng.random((states, actions, 1))
        return Model(kernel, kernel, start, False, **span)
    below, above = width * rng.uniform(0.5, 1, (2, *kernel.shape)) * (kernel > 0)
    return Model((kernel - below).clip(0), (kernel + above).clip(0, 1), start, True, **span)
