import numpy as np
import pytest
import torch
from problems import random_box, random_kernel
from scipy.optimize import linprog
from torch.testing import assert_close

from occupancy import BoxPolytope, Layout, occupancy_measure

LAYOUT = Layout((1, 3, 2, 3, 1), 2)


def random_policy(rng, batch=()):
    policy = torch.from_numpy(rng.dirichlet(np.ones(2), (*batch, *LAYOUT.pair_shape[:2])))
    return policy * LAYOUT.available


def extreme_by_lp(box, policy, target, sign):
    """Optimise q(target pair) over triples that follow the policy and respect the bounds."""
    points = torch.nonzero(LAYOUT.triples()).numpy()
    equations, sources, inequalities = [], [], []
    for layer, state, action in torch.nonzero(LAYOUT.available).tolist():
        row = (points[:, :3] == (layer, state, action)).all(1)
        inflow = (points[:, 0] == layer - 1) & (points[:, 3] == state)
        equations.append(row - policy[layer, state, action].item() * inflow)
        sources.append(policy[layer, state, action].item() * (layer == 0))
    for point in map(tuple, points):
        own, row = (points == point).all(1), (points[:, :3] == point[:3]).all(1)
        inequalities += [box.lower[point].item() * row - own, own - box.upper[point].item() * row]
    objective = -sign * (points[:, :3] == target).all(1)
    return -sign * linprog(objective, inequalities, [0] * len(inequalities), equations, sources).fun


@pytest.mark.parametrize("differentiable", [False, True])
def test_both_bounds_equal_a_linear_programme(differentiable):
    rng = np.random.default_rng(0)
    box, policy = random_box(rng, LAYOUT, 0.2), random_policy(rng).requires_grad_(differentiable)
    for sign, bound in ((1.0, box.upper_occupancy(policy)), (-1.0, box.lower_occupancy(policy))):
        assert not bound[~LAYOUT.available].any()
        for target in map(tuple, torch.nonzero(LAYOUT.available).tolist()):
            assert bound[target].item() == pytest.approx(extreme_by_lp(box, policy, target, sign))


@pytest.mark.parametrize("differentiable", [False, True])
def test_no_width_gives_the_occupancy_and_padding_is_ignored(differentiable):
    rng = np.random.default_rng(1)
    kernel, policy = random_kernel(rng, LAYOUT, (2, 1)), random_policy(rng, (3,))
    expected = occupancy_measure(LAYOUT, kernel, policy)
    kernel = kernel.masked_fill(~LAYOUT.triples(), torch.nan)
    policy = policy.masked_fill(~LAYOUT.available, torch.nan).requires_grad_(differentiable)
    assert_close(BoxPolytope(LAYOUT, kernel, kernel).upper_occupancy(policy), expected)


@pytest.mark.parametrize("scales", [(0.8, 1.3), (0.9, 1.0), (0.0, 50.0)])
@pytest.mark.parametrize("played", [1.0, 0.7])
def test_the_compiled_bounds_are_those_in_torch_with_the_same_zeros(scales, played):
    rng, layout = np.random.default_rng(6), Layout((1, 11, 1, 9, 19, 5, 1), 3)
    kernel = random_kernel(rng, layout, (2,))
    kernel[:, 3, :, :, 4:7] = 0
    kernel = kernel / kernel.sum(-1, keepdim=True).clamp_min(1e-300)
    box = BoxPolytope(layout, scales[0] * kernel, scales[1] * kernel)
    policy = played * torch.from_numpy(rng.dirichlet(np.ones(3), layout.pair_shape[:2]))
    for bound in (box.upper_occupancy, box.lower_occupancy):
        found, expected = bound(policy), bound(policy.clone().requires_grad_())
        assert_close(found, expected, rtol=1e-12, atol=1e-15)
        assert not found[:, 4, 4:7].any()


def upper_occupancy(lower, upper, policy):
    return BoxPolytope(LAYOUT, lower, upper).upper_occupancy(policy)


def test_gradcheck():
    rng = np.random.default_rng(2)
    kernel = random_kernel(rng, LAYOUT)
    inputs = (0.8 * kernel, 1.1 * kernel, random_policy(rng))
    assert torch.autograd.gradcheck(
        upper_occupancy, [x.requires_grad_() for x in inputs], fast_mode=True, check_forward_ad=True
    )


def test_gradients_are_the_same_on_a_second_device_even_at_ties(second_device):
    kernel = LAYOUT.triples() / LAYOUT.triples().sum(-1, keepdim=True).clamp_min(1)
    inputs, results = (kernel - 0.125, kernel + 0.125, LAYOUT.uniform_policy().float()), []
    for device in ("cpu", second_device):
        moved = [tensor.to(device).detach().requires_grad_() for tensor in inputs]
        bound = upper_occupancy(*moved)
        results.append(
            [t.cpu() for t in (bound, *torch.autograd.grad(bound.square().sum(), moved))]
        )
    assert_close(*results)


def test_compile_and_vmap():
    rng = np.random.default_rng(3)
    box, policy = random_box(rng, LAYOUT), random_policy(rng, (2,))
    expected = box.upper_occupancy(policy)
    assert_close(torch.vmap(box.upper_occupancy)(policy), expected)
    assert_close(
        torch.compile(box.upper_occupancy, fullgraph=True, backend="eager")(policy), expected
    )


def test_contains():
    rng = np.random.default_rng(4)
    kernels = random_kernel(rng, LAYOUT, (2,))
    box = BoxPolytope(LAYOUT, kernels[0] - 0.01, kernels[0] + 0.01)
    assert box.contains(kernels).tolist() == [True, False]
    assert not box.contains(torch.zeros(LAYOUT.triple_shape, dtype=torch.int64))


@pytest.mark.parametrize(("lower", "upper"), [(0.6, 0.9), (0.0, 0.4), (0.5, 0.4), (torch.nan, 1.0)])
def test_a_member_with_an_empty_row_gets_nan(lower, upper):
    rng = np.random.default_rng(5)
    box = random_box(rng, LAYOUT, batch=(2,))
    box.lower[1, 1, 0, 0], box.upper[1, 1, 0, 0] = lower, upper
    bound = box.upper_occupancy(random_policy(rng))
    assert bound[0].isfinite().all() and bound[1].isnan().all()
