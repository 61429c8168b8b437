"""The constrained MDP, against HiGHS on the whole linear programme."""

import fuzz_gaps
import numpy as np
import pytest
import torch
from dense_model import random_model
from torch.autograd import gradcheck, gradgradcheck
from torch.testing import assert_close

from occupancy import L1Ball, ProjectionError, StationaryBox, StationaryPolytope

SPANS = [{"horizon": 4}, {"discount": 0.9}, {"horizon": 4, "discount": 0.7}]


def case(seed, count, boxed=False, **span):
    """The budgets are what a random policy uses, so that they can be met, and most bind."""
    rng = np.random.default_rng(seed)
    model = random_model(rng, boxed=boxed, states=5, actions=3, kept=0.6, **span)
    loss, usage = (torch.from_numpy(rng.random((*k, 5, 3))) for k in ((), (count,)))
    policy = torch.from_numpy(rng.dirichlet(np.ones(3), 5))
    budget = torch.stack([model.polytope().evaluate(policy, g, nature="best") for g in usage])
    return model, loss, usage, budget


@pytest.mark.parametrize("span", SPANS, ids=str)
@pytest.mark.parametrize("boxed", [False, True])
@pytest.mark.parametrize("count", [1, 4])
def test_the_value_and_the_multipliers_are_the_linear_programmes(count, boxed, span):
    for seed in range(3):
        model, loss, usage, budget = case(seed, count, boxed, **span)
        plan = model.polytope().plan(loss, nature="best", constraints=(usage, budget))
        tables = [t.numpy()[..., None] if boxed else t.numpy() for t in (loss, usage[:, None])]
        shapes = (model.shape, (count, *model.shape))
        whole = list(map(np.broadcast_to, tables, shapes))
        _, multipliers, value = model.minimise(whole[0], None, whole[1], budget.numpy())
        assert plan.value.item() == pytest.approx(value, rel=1e-9)
        np.testing.assert_allclose(plan.multipliers, multipliers, atol=1e-7)
        q = plan.q.view(-1, 5, 3)
        assert ((usage * q.sum(0)).sum((1, 2)) <= budget + 1e-9).all()
        assert_close((q * loss).sum(), plan.value)
        assert_close(plan.values.view(-1, 5)[0, 0], plan.value)
        leaving, arriving, start = model.flow()
        points = (plan.q[..., None] * plan.kernel if boxed else plan.q).numpy().ravel()
        np.testing.assert_allclose((leaving - arriving) @ points, start, atol=1e-12)


@pytest.mark.parametrize(("budget", "value", "slopes"), [(3.0, 4, (-2.5, -0.6)), (1.0, 9, (-2.5,))])
def test_a_budget_that_one_action_spends_exactly(budget, value, slopes):
    flow = StationaryPolytope(torch.ones(1, 3, 1).double(), 0, discount=0.9)
    loss, usage = torch.tensor([[[0.9, 0.4, 0.1]], [[0.1, 0.3, 0.8]]], dtype=torch.float64)
    budget = torch.tensor([budget], dtype=torch.float64, requires_grad=True)
    plan = flow.plan(loss, constraints=(usage[None], budget))
    assert plan.value.item() == pytest.approx(value) and plan.q.sum().item() == pytest.approx(10)
    assert min(abs(plan.multipliers.item() + slope) for slope in slopes) < 1e-9
    for result in (plan.value, (plan.q * loss).sum()):
        assert_close(torch.autograd.grad(result, budget, retain_graph=True)[0], -plan.multipliers)


@pytest.mark.parametrize("span", SPANS, ids=str)
@pytest.mark.parametrize("boxed", [False, True])
@pytest.mark.parametrize(("count", "part"), [(1, 0.0), (1, 1.0), (3, 0.0), (3, 1.0)])
def test_budgets_on_a_kink_are_those_of_one_plan(count, part, boxed, span):
    """With no part of the loss in that plan's own, no policy uses less."""
    for seed in range(3):
        model, loss, usage, _ = case(seed, count, boxed, **span)
        kernels = model.polytope()
        q = kernels.plan(part * loss + usage.sum(0), nature="best").q
        budget = (usage * q.view(-1, 5, 3).sum(0)).sum((1, 2)).requires_grad_()
        plan = kernels.plan(loss, nature="best", constraints=(usage, budget))
        assert_close((plan.value, plan.q), ((q * loss).sum(), q), rtol=0, atol=1e-7)
        for result in (plan.value, (plan.q * loss).sum()):
            slope = torch.autograd.grad(result, budget, retain_graph=True)[0]
            assert_close(slope, -plan.multipliers, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("seed", [1000206, 1000353, 8000097], ids=["tight", "singular", "tiny"])
def test_cases_that_the_fuzzer_found_hard(seed):
    assert max(status + error for *_, status, error in fuzz_gaps.budgets(seed, "budgets")) < 1e-8


def test_a_ball_on_two_states_is_a_box():
    rng = np.random.default_rng(0)
    kernel, loss, usage = (torch.from_numpy(rng.random(s)) for s in ((2, 3, 2), (2, 3), (1, 2, 3)))
    kernel = kernel.softmax(-1)
    box = StationaryBox(kernel - 0.1, kernel + 0.1, 0, discount=0.9)
    budget = [(box.plan(usage[0], nature="best").value + 0.3).item()]
    plans = [
        kernels.plan(loss, nature="best", constraints=(usage, budget))
        for kernels in (box, L1Ball(kernel, 0.2, 0, discount=0.9))
    ]
    assert plans[0].multipliers > 0
    assert_close(*[(plan.value, plan.multipliers, plan.q) for plan in plans])


@pytest.mark.parametrize("span", SPANS[:2], ids=str)
def test_derivatives_in_the_loss_the_constraints_and_the_kernel(span):
    model, *tables = case(2, 2, **span)

    def planned(loss, usage, budget, logits):
        flow = StationaryPolytope(logits.softmax(-1), 0, **span)
        plan = flow.plan(loss, constraints=(usage, budget))
        assert plan.multipliers.any()
        return plan.value, plan.multipliers, plan.q

    inputs = [t.requires_grad_() for t in (*tables, torch.from_numpy(model.lower + 1e-3).log())]
    assert gradcheck(planned, inputs, fast_mode=True, check_forward_ad=True)
    assert gradgradcheck(planned, inputs, fast_mode=True)


def test_budgets_may_be_a_batch_repeat_be_infinite_or_make_an_equality():
    model, loss, usage, budget = case(0, 1, discount=0.9)
    flow = model.polytope()
    one, free = flow.plan(loss, constraints=(usage, budget)), flow.plan(loss)
    budgets = torch.stack([budget * torch.tensor([1, 1, -1]), torch.full((3,), torch.inf)])
    both = flow.plan(loss, constraints=(torch.cat([usage, usage, -usage]), budgets))
    assert one.value > free.value and ((one.policy > 0) & (one.policy < 1)).any()
    assert_close(both.value, torch.stack([one.value, free.value]))
    assert_close(
        both.multipliers @ torch.tensor([1, 1, -1.0]).double(),
        torch.cat([one.multipliers, 0 * budget]),
    )


def test_a_huge_loss_or_use_that_is_avoided_costs_no_digits():
    model, loss, usage, budget = case(0, 2, discount=0.9)
    available = torch.ones(5, 3, dtype=torch.bool)
    available[0, 1] = available[2, 0] = False
    flow = StationaryPolytope(model.lower, 0, discount=0.9, available=available)
    expected = flow.plan(loss, constraints=(usage, 1.05 * budget))
    loss[0, 1], usage[1, 2, 0] = 1e30, 1e15
    found = model.polytope().plan(loss, constraints=(usage, 1.05 * budget))
    assert_close(found.value, expected.value, rtol=1e-9, atol=0)


def test_refusals_name_their_cause():
    model, loss, usage, budget = case(0, 2, boxed=True, horizon=3)
    box = model.polytope()
    with pytest.raises(ProjectionError, match=r"member 1: .*no policy meets"):
        box.plan(loss, nature="best", constraints=(usage, torch.stack([budget, 0.01 * budget])))
    with pytest.raises(ValueError, match="another problem"):
        box.plan(loss, nature="worst", constraints=(usage, budget))
    with pytest.raises(ProjectionError, match="a budget is NaN"):
        box.plan(loss, nature="best", constraints=(usage, budget * torch.nan))
    with pytest.raises(ValueError, match="limit of 100"):
        box.plan(loss, nature="best", constraints=(usage.repeat(51, 1, 1), budget.repeat(51)))
