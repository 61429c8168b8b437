"""The Euclidean projection, and that on an L1 ball. `test_table.py` has their derivatives."""

import cvxpy as cp
import fuzz_gaps
import numpy as np
import pytest
import torch
from dense_model import random_model
from marks import slow_after
from scipy.sparse import csr_array
from torch.testing import assert_close

from benchmarks import models
from occupancy import (
    BregmanProjection,
    Entropy,
    L1Ball,
    ProjectionError,
    Quadratic,
    StationaryBox,
    Status,
)

EUCLID = BregmanProjection(Quadratic())
every_span = pytest.mark.parametrize("span", [{"horizon": 4}, {"discount": 0.9}], ids=str)


@every_span
@pytest.mark.parametrize("boxed", [False, True])
def test_a_negative_centre_leaves_exact_zeros_and_empty_states(boxed, span):
    model = random_model(rng := np.random.default_rng(1), boxed=boxed, states=7, kept=0.1, **span)
    flow = model.polytope()
    point = torch.from_numpy(3 * rng.normal(size=flow.point_shape))
    q = EUCLID(flow, torch.zeros_like(point), center=point).numpy()
    expected = model.minimise(-point.numpy(), lambda q: cp.sum_squares(q) / 2)[0].reshape(q.shape)
    np.testing.assert_allclose(q, expected, atol=1e-8)
    assert ((q == 0) == (expected < 1e-8)).all() and (
        q.reshape(*model.shape[:2], -1).sum(-1) == 0
    ).any()


@every_span
def test_a_vertex_is_its_own_projection(span):
    model = random_model(rng := np.random.default_rng(0), states=6, actions=3, kept=0.3, **span)
    q = model.polytope().plan(torch.from_numpy(rng.random((6, 3)))).q
    found = EUCLID(model.polytope(), 0 * q, center=q)
    assert_close(found, q, atol=1e-10, rtol=0)
    assert torch.equal(found == 0, q == 0)


@pytest.mark.parametrize("kind", ["quadratic", "ball"])
def test_the_compiled_passes_agree_with_the_general_executor(kind):
    model, generator = models.grid(3, 4), torch.Generator().manual_seed(0)
    flow, term = model.polytope(), Quadratic(0.5 + torch.rand(9, 4, generator=generator).double())
    if kind == "ball":
        flow, term = L1Ball(model.kernel, 0.4, 0, horizon=4, discount=0.8), Entropy(0.7)
    cost, centre, seed = torch.rand(3, 2, *flow.point_shape, generator=generator).double()
    results = []
    for backend in ("numba", "torch"):
        found = BregmanProjection(term, backend=backend).solve(
            flow, cost.requires_grad_(), center=centre
        )
        assert (found.iterations == 0).all() == (backend == "numba")
        results.append((found.q, torch.autograd.grad(found.q, cost, seed)))
    assert_close(*results, atol=1e-9, rtol=0)


@every_span
def test_a_ball_of_radius_0_or_2_is_a_box(span):
    model = random_model(rng := np.random.default_rng(0), kept=0.5, **span)
    radius, layer = rng.choice([0.0, 2.0], (4, 2)), BregmanProjection(Entropy())
    ball = L1Ball(csr_array(model.lower.reshape(8, 4)), radius, model.start, **span)
    box = StationaryBox(
        model.lower - radius[..., None], model.lower + radius[..., None], model.start, **span
    )
    cost = torch.from_numpy(rng.normal(size=(*box.point_shape[:-1], 1)))
    assert_close(layer(ball, cost), layer(box, cost))


def test_faults_are_named():
    kernel, layer = torch.full((2, 1, 2), 0.5).double(), BregmanProjection(Entropy())
    cost, first = torch.zeros(2, 2, 1, 2).double(), torch.tensor([1.0, 0]).expand(1, 2, 2, 1, 2)
    for message, tables in {
        "radius is negative": (kernel, -1),
        "less than 1": (kernel / 2, 1),
    }.items():
        with pytest.raises(ProjectionError, match=message):
            layer(L1Ball(*tables, 0, horizon=2), cost)
    # State 0 gets at least 0.4 of each step.
    found = layer.solve(
        L1Ball(kernel, 0.2, 0, horizon=2), cost, constraints=(first, [[0.79], [0.81]])
    )
    assert found.status.tolist() == [Status.INFEASIBLE, Status.SOLVED]
    flow = models.grid(2, 2).polytope()
    with pytest.raises(ProjectionError, match="not finite"):
        EUCLID(flow, torch.zeros(2, 4, 4), center=torch.full((2, 4, 4), torch.nan))


@pytest.mark.parametrize("seed", slow_after(1, [7000210, 7000475, 1000015]))
def test_a_backward_pass_takes_the_noise_out_of_very_light_states(seed):
    assert max(status + error for *_, status, error in fuzz_gaps.gaps(seed, "balls")) < 1e-7


@pytest.mark.parametrize("kind", fuzz_gaps.KINDS)
@pytest.mark.parametrize("seed", slow_after(1, range(4)))
def test_seeded_cases_close_the_gap(seed, kind):
    results = fuzz_gaps.gaps(seed, kind)
    assert max(status + error for *_, status, error in results) < 1e-7


@pytest.mark.parametrize("regularizer", [Quadratic(), Entropy(1e-3)], ids=str)
@pytest.mark.parametrize("is_ball", [True, False])
def test_a_set_that_exactly_empties_a_successor(is_ball, regularizer):
    """The first successor gets nothing. The second is the dearest of the rest, and gives way."""
    row = torch.full((4, 1, 4), 0.25, dtype=torch.float64)
    cost = torch.tensor([5.0, 3, 2, 0], dtype=torch.float64).expand(1, 4, 1, 4).clone()
    layer, last = BregmanProjection(regularizer), torch.eye(4).double()[3]

    def shares(cost, size):
        kernels = L1Ball(row, size, 0, horizon=1)
        if not is_ball:
            kernels = StationaryBox(0 * row, row + last * size / 2, 0, discount=0.0)
        return layer(kernels, cost if is_ball else cost[0]).flatten()[:4]

    inputs = cost, torch.tensor(0.5, dtype=torch.float64)
    assert_close(shares(*inputs), torch.tensor([0, 0.25, 0.25, 0.5]).double())
    for jacobian in (torch.func.jacrev, torch.func.jacfwd):
        in_cost, in_size = jacobian(shares, (0, 1))(*inputs)
        assert_close(in_cost, 0 * in_cost, rtol=0, atol=1e-6)
        assert_close(in_size, torch.tensor([0, -0.5, 0, 0.5]).double(), rtol=0, atol=1e-6)
    of_last = torch.autograd.functional.vjp(shares, inputs, last)[1]  # the plain backward pass
    assert_close(of_last, (0 * cost, inputs[1]), rtol=0, atol=1e-6)
