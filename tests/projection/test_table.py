"""Every polytope with every regularizer, against a CVXPY programme that shares no code with them.

Constraints, back ends and transforms take turns, so that each pair of any two choices occurs.
"""

import itertools

import cvxpy as cp
import numpy as np
import pytest
import torch
from marks import slow_after
from torch.testing import assert_close

import occupancy
from occupancy import (
    BregmanProjection,
    Entropy,
    LogBarrier,
    PolicyEntropy,
    Quadratic,
    Separable,
    Tsallis,
)

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")

LAYOUT, STATES, ACTIONS, HORIZON = occupancy.Layout((1, 3, 2, 1), 2), 3, 2, 2
SPANS = ["layout", "horizon", "discount", "both"]
POLYTOPES = list(itertools.product(["kernel", "box"], SPANS))
POLYTOPES += [("ball", span) for span in SPANS[1:]]
# Each with its separable part in CVXPY, the slope of that part, and the weight of its causal part.
REGULARIZERS = {
    "barrier": (LogBarrier(), lambda q: -cp.log(q), lambda q: -1 / q, 0),
    "entropy": (Entropy(), lambda q: -cp.entr(q) - q, np.log, 0),
    "tsallis": (Tsallis(2.0), lambda q: -2 * cp.sqrt(q), lambda q: -(q**-0.5), 0),
    "sum": (
        LogBarrier(0.1) + Entropy(),
        lambda q: -0.1 * cp.log(q) - cp.entr(q) - q,
        lambda q: np.log(q) - 0.1 / q,
        0,
    ),
    "own": (
        Separable(lambda q: q * q - q.log()),
        lambda q: q**2 - cp.log(q),
        lambda q: 2 * q - 1 / q,
        0,
    ),
    "quadratic": (Quadratic(), lambda q: q**2 / 2, lambda q: q, 0),
    "causal": (PolicyEntropy(), lambda q: 0 * q, lambda q: 0 * q, 1),
    "causal and barrier": (
        PolicyEntropy(0.5) + LogBarrier(0.2),
        lambda q: -0.2 * cp.log(q),
        lambda q: -0.2 / q,
        0.5,
    ),
}
BACKENDS, TRANSFORMS = ["numba", "torch", "cvxpy"], ["compile", "export", "vmap"]
TABLE = [
    (*polytope, name, ["free", "constrained"][(i + j) % 2], BACKENDS[(i + j // 2) % 3], transform)
    for i, polytope in enumerate(POLYTOPES)
    for j, name in enumerate(REGULARIZERS)
    for transform in [TRANSFORMS[(i + j) % 3]]
    if polytope[0] == "kernel" or name != "causal"
]


class Projection(torch.nn.Module):
    """From a dictionary of all inputs to q and any multipliers."""

    def __init__(self, kind, span, name, backend):
        super().__init__()
        self.boxed, self.is_ball, self.span, self.name = (
            kind != "kernel",
            kind == "ball",
            span,
            name,
        )
        self.regularizer, self.layer = REGULARIZERS[name][0], BregmanProjection(backend=backend)
        self.real = torch.ones(STATES, ACTIONS, STATES, dtype=torch.bool)
        self.real = LAYOUT.triples() if span == "layout" else self.real

    def ends(self, given):
        """The bounds, a ball's centre and radius, or a kernel that loses a little mass."""
        kernel = given["logits"].masked_fill(~self.real, -50).softmax(-1) * self.real
        if not self.boxed:
            return [0.95 * kernel]
        if self.is_ball:
            return [kernel, 0.1 + 0.2 * given["below"][..., 0] + 0.2 * given["above"][..., 0]]
        return [kernel * (0.9 - 0.2 * given["below"]), kernel * (1.1 + 0.2 * given["above"])]

    def polytope(self, given):
        if self.span == "layout":
            kind = occupancy.BoxPolytope if self.boxed else occupancy.KernelPolytope
            return kind(LAYOUT, *self.ends(given))
        kind = occupancy.StationaryBox if self.boxed else occupancy.StationaryPolytope
        return (occupancy.L1Ball if self.is_ball else kind)(
            *self.ends(given),
            given["start"].softmax(-1),
            horizon=None if self.span == "discount" else HORIZON,
            discount=given.get("discount"),
        )

    def forward(self, given):
        solution = self.layer.solve(
            self.polytope(given),
            given["cost"],
            center=given["center"],
            regularizer=self.regularizer.__mul__(given["weight"]),  # torch cannot compile the `*`
            constraints=(given["usage"], given["budget"]) if "usage" in given else None,
        )
        return torch.cat([solution.q.flatten(), *[solution.multipliers] * ("usage" in given)])


def inputs_of(projection, rng, constrained):
    """With constraints, the first binds and the second does not."""

    def uniform(shape, least=0.0, most=1.0):
        return torch.tensor(rng.uniform(least, most, shape), dtype=torch.float64)

    names = ["logits", *["below", "above"] * projection.boxed]
    given = {name: uniform(projection.real.shape) for name in names}
    given |= {} if projection.span == "layout" else {"start": uniform(STATES)}
    given |= {"discount": uniform((), 0.6, 0.9)} if projection.span in ("discount", "both") else {}
    shape = projection.polytope(given).point_shape
    given |= {"cost": uniform(shape, -1), "center": uniform(shape, 0.3), "weight": uniform((), 0.5)}
    if projection.name == "quadratic" and not projection.boxed:
        given["weight"] *= 3  # or the policy is deterministic, and the multipliers not unique
    if constrained:
        usage = uniform((2, *shape))
        q = torch.from_numpy(by_cvxpy(projection, given | {"cost": given["cost"] + usage[0]}))
        given |= {"usage": usage, "budget": usage.flatten(1) @ q * torch.tensor([1, 2])}
    return given


def by_cvxpy(projection, given):
    tables, boxed = {name: table.numpy() for name, table in given.items()}, projection.boxed
    layers = {"layout": LAYOUT.horizon, "discount": 1}.get(projection.span, HORIZON)
    real, *ends = (
        np.broadcast_to(np.atleast_3d(table.numpy()), (layers, STATES, ACTIONS, STATES))
        for table in (projection.real, *projection.ends(given))
    )
    live = real if boxed else real.any(-1)
    layer, state, action, *successor = live.nonzero()
    q, source = cp.Variable(live.sum()), layer * STATES + state
    pair = source * ACTIONS + action

    start = np.exp(tables["start"]) if "start" in tables else np.eye(STATES)[0]
    moves = np.eye(STATES)[successor[0]] if boxed else ends[0][live]
    rules = [q >= 0] * (projection.name == "quadratic")
    for k, s in zip(*real.any((2, 3)).nonzero(), strict=True):
        before = layer == (k if projection.span == "discount" else k - 1)
        arriving = tables.get("discount", 1.0) * before * moves[:, s]
        rules += [((source == k * STATES + s) - arriving) @ q == (k == 0) * start[s] / start.sum()]
    if boxed:
        lower, upper = (cp.multiply(end[live], (pair[:, None] == pair) @ q) for end in ends)
        distance = 1.0 * (pair[:, None] == pair) @ cp.abs(q - lower)
        rules += [distance <= upper] if projection.is_ball else [lower <= q, q <= upper]
    if "usage" in tables:
        rules += [tables["usage"].reshape(2, -1)[:, live.ravel()] @ q <= tables["budget"]]

    (_, phi, slope, causal), center = REGULARIZERS[projection.name], tables["center"].ravel()
    center, pairs = center[live.ravel()], np.unique(pair)[:, None]
    divergence = cp.sum(phi(q)) - slope(center) @ q
    if causal:
        of_pair, of_state = 1.0 * (pairs == pair), 1.0 * (pairs // ACTIONS == source)
        expected = cp.multiply(of_pair @ center / (of_state @ center), of_state @ q)
        divergence += causal * cp.sum(cp.rel_entr(of_pair @ q, expected))
    objective = tables["cost"].ravel()[live.ravel()] @ q + tables["weight"] * divergence
    accuracy = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), 1e-12)
    cp.Problem(cp.Minimize(objective), rules).solve(cp.CLARABEL, **accuracy)
    found = np.zeros(live.size)
    found[live.ravel()] = q.value
    return np.r_[found, rules[-1].dual_value] if "usage" in tables else found


def with_gradients(function, given, seed):
    leaves = {name: table.clone().requires_grad_() for name, table in given.items()}
    found = function(leaves)
    gradients = torch.autograd.grad((found.square() @ seed).sum(), list(leaves.values()))
    return found.detach(), dict(zip(given, gradients, strict=True))


def test_each_pair_of_choices_occurs():
    columns = [[row[:2] for row in TABLE], *list(zip(*TABLE, strict=True))[2:]]
    missing = {
        pair
        for one, other in itertools.combinations(columns, 2)
        for pair in set(itertools.product(one, other)) - set(zip(one, other, strict=True))
    }
    assert missing == {(polytope, "causal") for polytope in POLYTOPES if "kernel" not in polytope}


@pytest.mark.parametrize(
    ("kind", "span", "name", "limits", "backend", "transform"),
    slow_after(8, TABLE[::11] + [row for i, row in enumerate(TABLE) if i % 11]),
)
def test_the_value_its_derivatives_and_a_transform(kind, span, name, limits, backend, transform):
    rng, projection = np.random.default_rng(0), Projection(kind, span, name, backend)
    given = inputs_of(projection, rng, limits == "constrained")
    expected = torch.from_numpy(by_cvxpy(projection, given))
    assert "usage" not in given or (expected[-2] > 0.1 and expected[-1] < 1e-6)
    seed = torch.from_numpy(rng.normal(size=len(expected)))
    found, gradients = with_gradients(projection, given, seed)
    assert_close(found, expected, rtol=1e-4, atol=1e-5)

    moves = {key: torch.tensor(rng.normal(size=table.shape)) for key, table in given.items()}
    moves |= {key: 0.1 * moves[key] for key in ("discount", "budget") if key in moves}

    def moved(length):
        return {key: table + length * moves[key] for key, table in given.items()}

    def along(gradients):
        return sum((gradients[key] * move).sum() for key, move in moves.items())

    # The conic solver's last digits are too rough for differences.
    smooth, step = Projection(kind, span, name, "numba"), 1e-5
    above, below = (with_gradients(smooth, moved(sign * step), seed) for sign in (1, -1))
    slope = (above[0] - below[0]) / (2 * step)
    assert_close(along(gradients), 2 * (found * slope) @ seed, rtol=1e-5, atol=1e-6)
    zero = torch.zeros((), dtype=torch.float64)
    forward = torch.func.jvp(lambda length: projection(moved(length)), (zero,), (zero + 1,))[1]
    assert_close(forward, slope, rtol=1e-5, atol=1e-6)
    second = torch.autograd.functional.hessian(lambda t: projection(moved(t)).square() @ seed, zero)
    assert_close(second, (along(above[1]) - along(below[1])) / (2 * step), rtol=1e-4, atol=1e-5)

    if transform == "vmap":
        both = {key: torch.stack([table, moved(step)[key]]) for key, table in given.items()}
        mapped, of_both = with_gradients(torch.vmap(projection), both, seed)
        for member, alone in enumerate([(found, gradients), above]):
            own = mapped[member], {key: table[member] for key, table in of_both.items()}
            assert_close(own, alone, rtol=1e-5, atol=1e-6)
        return
    torch.compiler.reset()
    if transform == "compile":
        traced = torch.compile(projection, fullgraph=True, backend="aot_eager")
    else:  # torch 2.6 records the gradient only if the example needs it, and if it is not strict
        example = {key: table.requires_grad_() for key, table in moved(1e-2).items()}
        traced = torch.export.export(projection, (example,), strict=False).module()
    assert_close(with_gradients(traced, given, seed), (found, gradients))


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("span", SPANS)
def test_causal_entropy_alone_in_a_box_is_refused(span, backend):
    projection = Projection("box", span, "causal", backend)
    with pytest.raises(ValueError, match="not strictly convex"):
        projection(inputs_of(projection, np.random.default_rng(0), False))
