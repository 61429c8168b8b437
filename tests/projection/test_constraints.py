"""Linear constraints, against CVXPY and HiGHS."""

import pickle
from unittest import mock

import cvxpy as cp
import numpy as np
import pytest
import torch
from dense_model import random_model
from fuzz import linear_solver
from torch.testing import assert_close

import occupancy
from occupancy import BregmanProjection, Entropy, LogBarrier, PolicyEntropy, Status
from occupancy.environments import decoy
from occupancy.projection.solver.general import newton

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
every_span = pytest.mark.parametrize("span", [{"horizon": 3}, {"discount": 0.9}], ids=str)


def problem(seed, **options):
    """Three constraints, of which the unconstrained answer breaks the first two."""
    rng = np.random.default_rng(seed)
    model = random_model(rng, **options)
    polytope = model.polytope()
    cost, *usage = torch.from_numpy(rng.random((4, *polytope.point_shape)))
    usage = torch.stack(usage)
    budget = (
        (usage * BregmanProjection(Entropy())(polytope, cost + 3 * (usage[0] + usage[1])))
        .flatten(1)
        .sum(1)
    )
    return model, polytope, cost, usage, budget * torch.tensor([1, 1, 2])


@every_span
@pytest.mark.parametrize("name", ["barrier", "entropy", "box", "causal"])
def test_the_answer_and_its_multipliers_are_cvxpys(name, span):
    model, polytope, cost, usage, budget = problem(0, boxed=name == "box", **span)
    regularizer, phi = {
        "barrier": (LogBarrier(), lambda q: -cp.sum(cp.log(q))),
        "causal": (PolicyEntropy(), model.causal(1.0)),
    }.get(name, (Entropy(), lambda q: -cp.sum(cp.entr(q) + q)))
    solution = BregmanProjection(regularizer).solve(polytope, cost, constraints=(usage, budget))
    q, multipliers, _ = model.minimise(cost.numpy(), phi, usage.numpy(), budget.numpy())
    np.testing.assert_allclose(solution.q.flatten(), q, atol=2e-5)
    np.testing.assert_allclose(solution.multipliers, multipliers, rtol=1e-3, atol=1e-5)
    assert solution.multipliers[:2].max() > 0.1 and solution.multipliers[2] == 0
    assert torch.equal(pickle.loads(pickle.dumps(solution)).multipliers, solution.multipliers)


@every_span
@pytest.mark.parametrize("boxed", [False, True])
def test_a_budget_just_below_the_least_use_is_infeasible_and_one_just_above_is_met(boxed, span):
    model, polytope, cost, usage, _ = problem(1, boxed=boxed, **span)
    least = model.minimise(usage[0].numpy())[2]
    budget = torch.tensor(
        [[0.999 * least], [1.001 * least], [torch.nan], [torch.inf]], dtype=torch.float64
    )
    layer, cost = BregmanProjection(Entropy()), cost.requires_grad_()
    solution = layer.solve(polytope, cost, constraints=(usage[:1], budget.requires_grad_()))
    assert solution.status.tolist() == [
        Status.INFEASIBLE,
        Status.SOLVED,
        Status.INVALID,
        Status.SOLVED,
    ]
    assert solution.q[0].isnan().all() and solution.multipliers[0].isnan().all()
    assert_close((usage[0] * solution.q[1]).sum(), budget[1, 0])
    assert_close(solution.q[3], layer(polytope, cost))
    of_cost, of_budget = torch.autograd.grad(solution.q.square().sum(), [cost, budget])
    assert of_cost.isfinite().all() and (of_budget != 0)[:, 0].tolist() == [
        False,
        True,
        False,
        False,
    ]
    with pytest.raises(occupancy.ProjectionError, match=r"member 0.*no policy meets them"):
        layer(polytope, cost, constraints=(usage[:1], budget))


def test_constraints_that_can_each_be_met_may_be_infeasible_together():
    _, polytope, cost, usage, budget = problem(2, horizon=3)
    both, layer = torch.stack([usage[0], -usage[0]]), BregmanProjection()
    apart = layer.solve(
        polytope, cost, constraints=(both, [budget[0].item(), -1.01 * budget[0].item()])
    )
    assert apart.status == Status.INFEASIBLE
    equal = layer(polytope, cost, constraints=(both, budget[0] * torch.tensor([1, -1])))
    assert_close((usage[0] * equal).sum(), budget[0])


def test_a_repeated_constraint_changes_neither_the_answer_nor_its_gradient():
    _, polytope, cost, usage, budget = problem(3, horizon=3)
    results = []
    for chosen in ([0, 1], [0, 0, 1]):
        leaf = budget.clone().requires_grad_()
        q = BregmanProjection(Entropy())(polytope, cost, constraints=(usage[chosen], leaf[chosen]))
        results.append((q, torch.autograd.grad(q.square().sum(), leaf)))
    assert_close(*results)


def test_a_layout_takes_a_constraint_for_each_pair_and_a_budget_of_nothing():
    mdp, layer = decoy(), BregmanProjection(Entropy())
    box = occupancy.BoxPolytope(mdp.layout, mdp.kernel - 0.1, mdp.kernel + 0.1)
    forbidden = torch.where(mdp.layout.available, torch.tensor([1.0, 0.0]), torch.nan)[
        None
    ].double()
    with torch.inference_mode():
        on_box = layer(box, mdp.loss[..., None], constraints=(forbidden[..., None], [0.0])).sum(-1)
    for q in (on_box, layer(mdp.polytope(), mdp.loss, constraints=(forbidden, 0.0))):
        assert q[..., 0].sum() < 1e-11 and q.sum() == pytest.approx(mdp.layout.horizon)
    assert layer.solve(box, mdp.kernel).multipliers is None
    for wrong in ((forbidden[0], [1.0]), (forbidden, [1.0, 2.0]), forbidden):
        with pytest.raises(ValueError, match=r"G must have shape|must be a pair"):
            layer(mdp.polytope(), mdp.loss, constraints=wrong)


@every_span
@pytest.mark.parametrize("huge", [1e12, 1e15])
@pytest.mark.parametrize("name", ["entropy", "causal"])
def test_a_huge_entry_bars_its_action_and_does_not_loosen_the_rest(name, huge, span):
    model, polytope, cost, _, _ = problem(4, **span)
    usage, barred = 1 - cost, torch.zeros_like(cost)
    barred[..., 2, 1] = 1
    least = model.minimise((usage + 1e3 * barred).numpy())[2]
    regularizer, phi = PolicyEntropy(0.1), model.causal(0.1)
    if name == "entropy":
        regularizer, phi = Entropy(0.1), lambda q: -0.1 * cp.sum(cp.entr(q) + q)
    budget = least * torch.tensor([[1.1], [0.9]], dtype=torch.float64)
    both = torch.stack([usage, barred]).numpy()
    q, multipliers, _ = model.minimise(cost.numpy(), phi, both, [1.1 * least, 0])
    solution = BregmanProjection(regularizer).solve(
        polytope, cost, constraints=((usage + huge * barred)[None], budget)
    )
    assert solution.status.tolist() == [Status.SOLVED, Status.INFEASIBLE]
    np.testing.assert_allclose(solution.q[0].flatten(), q, atol=2e-5)
    assert solution.multipliers[0].item() == pytest.approx(multipliers[0], rel=1e-3)
    assert_close(((usage + huge * barred) * solution.q[0]).sum(), budget[0, 0], rtol=1e-9, atol=0)


@every_span
def test_a_thousand_constraints(span):
    rng = np.random.default_rng(5)
    model = random_model(rng, states=6, **span)
    polytope = model.polytope()
    cost, usage = (rng.normal(size=(*count, *polytope.point_shape)) for count in ((), (1000,)))
    inside = model.minimise(0 * cost, lambda q: -cp.sum(cp.log(q)))[0]
    budget = usage.reshape(1000, -1) @ inside + rng.uniform(0.1, 0.2, 1000)
    q, multipliers, _ = model.minimise(3 * cost, lambda q: -cp.sum(cp.entr(q) + q), usage, budget)
    solution = BregmanProjection(Entropy()).solve(
        polytope, torch.from_numpy(3 * cost), constraints=(torch.from_numpy(usage), budget)
    )
    np.testing.assert_allclose(solution.q.flatten(), q, atol=1e-6)
    np.testing.assert_allclose(solution.multipliers, multipliers, atol=1e-4)
    assert (solution.multipliers > 0).sum() >= 5


def test_too_many_constraints_are_refused_before_any_solve(monkeypatch):
    _, polytope, cost, usage, budget = problem(0, horizon=3)
    monkeypatch.delattr("occupancy.projection._executors.solve")
    many = usage[0].expand(10_001, *cost.shape), budget[0].expand(10_001)
    with pytest.raises(ValueError, match="10,001 constraints, above the limit of 10,000"):
        BregmanProjection().solve(polytope, cost, constraints=many)


@pytest.mark.parametrize("solver", ["blocks", "iteration alone"])
@pytest.mark.parametrize("boxed", [False, True])
@pytest.mark.parametrize("regularizer", [LogBarrier(), Entropy(0.1)], ids=str)
def test_the_layered_executor_moves_the_multipliers_in_its_own_steps(regularizer, boxed, solver):
    _, polytope, cost, usage, budget = problem(3, boxed=boxed, horizon=4)
    twice = torch.cat([usage, usage[:1]]), torch.cat([budget, budget[:1]])
    general = BregmanProjection(regularizer, backend="torch").solve(
        polytope, cost, constraints=(usage, budget)
    )
    with linear_solver(solver), mock.patch.object(newton, "solve", side_effect=AssertionError):
        found = BregmanProjection(regularizer).solve(polytope, cost, constraints=twice)
    assert found.multipliers.max() > 0 and found.iterations <= 20
    assert_close(found.log_q, general.log_q, rtol=0, atol=1e-7)
    joined = found.multipliers[:3] + found.multipliers[3] * torch.tensor([1, 0, 0])
    assert_close(joined, general.multipliers, rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize("regularizer", [Entropy(0.1), PolicyEntropy(0.1)], ids=str)
def test_the_least_budget_may_be_missed_by_the_error_of_a_plan(regularizer):
    rng = np.random.default_rng(0)
    flow = random_model(rng, actions=3, discount=0.9).polytope()
    cost, usage = torch.from_numpy(rng.random((2, 4, 3)))
    least = flow.plan(usage)
    budgets = least.value * (1 - torch.tensor([[0.0], [1e-12], [1e-11]], dtype=torch.float64))
    q = BregmanProjection(regularizer)(flow, cost, constraints=(usage[None], budgets))
    assert_close(q, least.q.expand_as(q), rtol=0, atol=1e-7)
