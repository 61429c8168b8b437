"""Answers and gradients that are small differences of huge numbers."""

import dataclasses
import math

import certificate
import fuzz
import mpmath as mp
import numpy as np
import pytest
import torch
from exact_oracle import exact_points
from marks import slow_after
from problems import random_cost, random_log_center, random_polytope
from torch.testing import assert_close

from occupancy import (
    BoxPolytope,
    BregmanProjection,
    Entropy,
    KernelPolytope,
    Layout,
    LogBarrier,
    ProjectionError,
    Status,
    Tsallis,
    occupancy_measure,
)

both_backends = pytest.mark.parametrize("backend", ["numba", "torch"])
STEP = 1e-4  # of central differences
FORK = Layout((1, 2, 1), 2)
OPEN_BOX = BoxPolytope(
    FORK, *(torch.full(FORK.triple_shape, end, dtype=torch.float64) for end in (0, 1))
)


def forked_centre():
    """Both first actions go to state 1, whose potential is 1e19 from that of state 0."""
    center = torch.ones(FORK.triple_shape, dtype=torch.float64)
    values = [3e-23, 0.0143, 2e-24, 0.0833, 3.6e-15, 2.2e-19, 1.2e-21, 1.1e-19]
    center[FORK.triples()] = torch.tensor(values, dtype=torch.float64)
    return center


@both_backends
def test_a_choice_between_two_ways_to_one_state_survives_its_huge_potential(backend):
    center, d = forked_centre(), 1 / 0.0143 - 1 / 0.0833
    q = BregmanProjection(backend=backend)(OPEN_BOX, 0 * center, center=center)
    assert q[0, 0, 0, 1].item() == pytest.approx((d + 2 - math.hypot(d, 2)) / (2 * d), rel=1e-10)


def test_the_certificate_notices_that_choice_made_wrongly():
    center = forked_centre()
    layers = certificate.dense_layers(FORK, OPEN_BOX.lower.numpy(), OPEN_BOX.upper.numpy(), True)
    problem = certificate.Problem(
        layers, {0: 1.0}, True, np.zeros((2, 8)), [(0.0, 1.0)], center.log().flatten(1).numpy()
    )
    for error, expected in ((0.0, False), (1e-4, True)):
        cost = torch.zeros_like(center)
        cost[0, 0, 0, 1] = error
        log_q = BregmanProjection().solve(OPEN_BOX, cost, center=center).log_q
        assert (certificate.residual(problem, log_q) > fuzz.WRONG) == expected


@pytest.mark.parametrize(
    ("backend", "seeds"),
    slow_after(
        2,
        [("numba", range(12)), ("torch", [250]), ("numba", range(250)), ("torch", range(250, 262))],
    ),
)
def test_a_part_of_the_fuzzer(backend, seeds):
    results = [(seed, *result) for seed in seeds for result in fuzz.case(seed, backend)]
    assert not [result for result in results if not result[-1] <= fuzz.WRONG]
    assert sum(status != Status.SOLVED for *_, status, _ in results) <= max(len(results) / 1000, 1)


def test_entropy_with_uneven_weights_and_costs_of_1e30_gives_the_cheapest_policy():
    rng = np.random.default_rng(3)
    flow = random_polytope(rng, Layout((1, *[3] * 6, 1), 3), False, 0.3)
    cost = random_cost(rng, flow, (20,), 1e30).requires_grad_()
    weight = 10 ** torch.from_numpy(rng.uniform(-1, 1, flow.point_shape))
    q = BregmanProjection(Entropy(weight))(flow, cost)
    assert_close(q, occupancy_measure(flow.layout, flow.kernel, flow.plan(cost).policy))
    assert torch.autograd.grad(q.square().sum(), cost)[0].abs().max() < 1e-12


@both_backends
def test_tsallis_near_one_is_nearly_a_softmax(backend):
    alpha, layout = 0.999999, Layout((1, 1), 3)
    layer = BregmanProjection(Tsallis(1 / (alpha * (1 - alpha)), alpha=alpha), backend=backend)
    cost = torch.tensor([[[0.0, 0.0, -1.0]]], dtype=torch.float64)
    q = layer(KernelPolytope(layout, torch.ones(layout.triple_shape)), cost)
    assert q[0, 0, 2].item() == pytest.approx(0.576116628, abs=1e-8)  # by 60-digit bisection


def exact_slope(polytope, inputs, changes, direction, q):
    """The derivative of <direction, q> along the changes, by a difference in 120 digits."""
    with mp.workdps(120):
        step, ends = mp.mpf(10) ** -45, []
        for sign in (1, -1):
            moved = {
                name: np.vectorize(mp.mpf)(table.detach().numpy())
                + sign * step * changes[name].numpy()
                for name, table in inputs.items()
            }
            points = exact_points(polytope, LogBarrier(), q.detach(), **moved)
            ends.append(mp.fsum(value * direction[point].item() for point, value in points.items()))
        return float((ends[0] - ends[1]) / (2 * step))


@pytest.mark.parametrize(
    ("backend", "solver"), [("numba", "blocks"), ("numba", "iteration alone"), ("torch", "blocks")]
)
@pytest.mark.parametrize("centre", slow_after(1, ["mixed", "tiny", "flat"]))
@pytest.mark.parametrize("boxed", [True, False])
def test_gradients_with_tiny_centres_match_120_digits(backend, solver, centre, boxed):
    rng = np.random.default_rng(0)
    polytope = random_polytope(rng, Layout((1, 2, 2, 1), 2), boxed, 0.3)
    log_center = {
        "tiny": random_log_center(rng, polytope) + math.log(1e-20),
        "flat": 0 * random_cost(rng, polytope) + math.log(1e-20) * boxed,
        "mixed": random_log_center(rng, polytope, least=math.log(1e-25)),
    }[centre]
    ends = (
        {"lower": polytope.lower, "upper": polytope.upper} if boxed else {"lower": polytope.kernel}
    )
    weight = torch.tensor(1.5, dtype=torch.float64)
    inputs = {
        "cost": random_cost(rng, polytope),
        "log_center": log_center,
        "weight": weight,
        **ends,
    }
    direction = random_cost(rng, polytope)
    for table in inputs.values():
        table.requires_grad_()
    with fuzz.linear_solver(solver):
        q = BregmanProjection(LogBarrier(weight), backend=backend)(
            polytope, inputs["cost"], log_center=log_center
        )
        gradients = dict(
            zip(inputs, torch.autograd.grad(q, list(inputs.values()), direction), strict=True)
        )
    for name, table in inputs.items():
        changes = {other: torch.zeros_like(t) for other, t in inputs.items()}
        inside = (table > 0) & (table < 1) if name in ends else True
        changes[name] = torch.from_numpy(np.asarray(rng.normal(size=table.shape))) * inside
        # Where q stays near a tiny centre, the weight acts through the last digits of their prices.
        floor = 1e-15 if name == "weight" else 1e-28
        expected = exact_slope(polytope, inputs, changes, direction, q)
        assert (gradients[name] * changes[name]).sum().item() == pytest.approx(
            expected, rel=1e-6, abs=floor
        ), name


def test_a_gradient_that_rounding_decides_is_refused():
    layout = Layout((1, 1), 3)
    flow = KernelPolytope(layout, torch.ones(layout.triple_shape, dtype=torch.float64))
    cost = torch.tensor([[[0.0, 0.3, 1.0]]], dtype=torch.float64)
    log_center = torch.full_like(cost, math.log(1e-20)).requires_grad_()
    with pytest.raises(ProjectionError, match="cannot be trusted for member 0"):
        BregmanProjection()(flow, cost, log_center=log_center).sum().backward()  # which is 1


@pytest.mark.parametrize("backend", slow_after(1, ["numba", "torch"]))
def test_a_warm_start_from_anywhere_changes_nothing(backend):
    rng = np.random.default_rng(1)
    layer, cost = BregmanProjection(backend=backend), random_cost(rng, OPEN_BOX, (40,))
    cost = cost * 10 ** torch.from_numpy(rng.uniform(-8, 8, cost.shape))
    log_center = random_log_center(rng, OPEN_BOX, (40,), least=math.log(1e-25))
    cold = layer.solve(OPEN_BOX, cost, log_center=log_center)
    anywhere = dataclasses.replace(cold, log_q=random_log_center(rng, OPEN_BOX, (40,), least=-60))
    assert_close(
        layer(OPEN_BOX, cost, log_center=log_center, warm=anywhere), cold.q, atol=0, rtol=1e-8
    )


@both_backends
@pytest.mark.parametrize("least", slow_after(1, [1e-9, 1e-3, 1e-6, 1e-15, 1e-25]))
@pytest.mark.parametrize("centre", ["tiny", "mixed"])
@pytest.mark.parametrize("boxed", [True, False])
def test_other_derivatives_at_tiny_centres_match_the_backward_pass_or_raise(
    boxed, centre, least, backend
):
    rng = np.random.default_rng(2)
    polytope = random_polytope(rng, Layout((1, 2, 2, 1), 2), boxed, 0.3)
    cost, seed, direction = random_cost(rng, polytope, (3,))
    log_center = random_log_center(rng, polytope, least=math.log(least))
    if centre == "tiny":
        log_center = random_log_center(rng, polytope) + math.log(least)
    for name, point in {"cost": cost, "log_center": log_center}.items():

        def value(table, name=name, backend=backend):
            given = {"cost": cost, "log_center": log_center, name: table}
            log_q = BregmanProjection(backend=backend).solve(polytope, **given).log_q
            return (log_q.nan_to_num(neginf=0.0) * seed).sum()

        def gradient(table):
            leaf = table.clone().requires_grad_()
            return torch.autograd.grad(value(leaf, backend="numba"), leaf)[0]

        above, below = (gradient(point + sign * STEP * direction) for sign in (1, -1))
        first, second = gradient(point), (above - below) / (2 * STEP)
        for mode, expected, tolerance in (
            (torch.func.jacfwd(value), first, 1e-6),
            (lambda x: torch.autograd.functional.vhp(value, x, direction)[1], second, 1e-4),
        ):
            try:
                found = mode(point)
            except ProjectionError:
                assert name == "log_center" and least < 1e-6
                continue
            # The last digit of the incoming gradient, which is near 1, may reach the result.
            assert_close(found, expected, rtol=0, atol=tolerance * expected.abs().max() + 1e-15)


@pytest.mark.parametrize("seed", [1121, 6001192], ids=["next to a bound", "pinned and very light"])
def test_the_certificate_reads_shares_that_logarithms_barely_hold(seed):
    assert max(residual for *_, residual in fuzz.case(seed)) <= fuzz.WRONG
