"""Discounted problems on which plain Newton steps stall, or a gradient has no digits."""

from unittest import mock

import exact_newton
import fuzz_kinds
import numpy as np
import pytest
import torch
from marks import slow_after
from torch.testing import assert_close

from occupancy import BregmanProjection, Entropy, ProjectionError, StationaryPolytope, Status
from occupancy.environments import gymnasium_task
from occupancy.projection.solver.general import newton


def assert_optimal(tables, discount, cost, weight, log_q):
    """The flows balance, and the prices are differences of potentials."""
    live = log_q.isfinite()
    flows = (torch.eye(len(live))[:, None] - discount * tables.kernel.to_dense())[live].numpy()
    np.testing.assert_allclose(log_q[live].exp().numpy() @ flows, tables.start, atol=1e-8)
    prices = (cost + weight * log_q)[live].numpy()
    potentials = np.linalg.lstsq(flows, prices, rcond=1e-12)[0]
    np.testing.assert_allclose(flows @ potentials, prices, atol=1e-7)


@pytest.mark.parametrize("discount", slow_after(1, [0.999999, 0.99999]))
def test_a_rare_exit_decides_the_mass_of_an_absorbing_state(discount, taxi):
    mdp = gymnasium_task(taxi, horizon=5)
    tables = mdp.stationary()
    solution = BregmanProjection(Entropy()).solve(mdp.polytope(discount=discount), tables.loss)
    assert solution.status == 0
    assert_optimal(tables, discount, tables.loss, 1.0, solution.log_q)


@pytest.mark.slow
def test_constraints_under_a_small_weight(taxi):
    mdp, layer = gymnasium_task(taxi, horizon=5), BregmanProjection(Entropy(0.001))
    tables, flow = mdp.stationary(), mdp.polytope(discount=0.99)
    cost, usage = 10 * tables.loss, torch.eye(6).double()[:2, None].expand(-1, len(tables.loss), -1)
    budget = 0.9 * (usage * layer(flow, cost)).sum((1, 2))
    solution = layer.solve(flow, cost, constraints=(usage, budget))
    used, binds = (usage * solution.q).sum((1, 2)), solution.multipliers > 0
    assert binds.any() and (used <= budget * (1 + 1e-9)).all()
    assert_close(used[binds], budget[binds], rtol=1e-9, atol=0)
    charged = cost + torch.tensordot(solution.multipliers, usage, 1)
    assert_optimal(tables, 0.99, charged, 0.001, solution.log_q)


def test_a_gradient_that_meets_an_unavoidable_huge_cost_raises_and_a_barred_action_does_not():
    def gradient(cost):
        discount = torch.tensor(0.99, dtype=torch.float64, requires_grad=True)
        flow = StationaryPolytope(torch.ones(1, 2, 1).double(), 0, discount=discount)
        q = BregmanProjection(Entropy())(flow, torch.tensor([cost], dtype=torch.float64))
        return torch.autograd.grad(q.sum(), discount)[0].item()

    assert gradient([1.0, 1e30]) == pytest.approx(1 / (1 - 0.99) ** 2, rel=1e-9)
    with pytest.raises(ProjectionError, match="cannot be trusted"):
        gradient([1e30, 1e30])


def test_ordinary_costs_near_a_discount_of_one_have_a_gradient():
    discount = torch.tensor(0.999999, dtype=torch.float64, requires_grad=True)
    flow = StationaryPolytope(torch.ones(1, 2, 1).double(), 0, discount=discount)
    q = BregmanProjection()(flow, torch.tensor([[50.0, 100.0]], dtype=torch.float64))
    assert torch.autograd.grad(q.sum(), discount)[0].item() == pytest.approx(1e12, rel=1e-8)


@pytest.mark.parametrize(
    ("kind", "seed", "members", "n"),
    [
        pytest.param("constraints", 1000004, 50, 28, id="the total mass"),
        pytest.param("constraints", 6000126, 1250, 491, id="the total mass, in logarithms"),
        pytest.param("causal", 3000039, 500, 136, id="a row of mass 1 in a heavy state"),
        pytest.param("discount", 4000128, 250, 40, id="a free share 7e-14 below its bound"),
        pytest.param("constraints", 8200020, 1250, 45, id="a stiff, heavy row and a light one"),
        pytest.param("constraints", 101, 30, 7, id="multipliers that fall from 1e14"),
        pytest.param("constraints", 3000014, 250, 34, id="two sinks", marks=pytest.mark.slow),
        pytest.param(
            "constraints", 1500009, 250, 29, id="a ridge of width 1e-5", marks=pytest.mark.slow
        ),
        pytest.param(
            "constraints", 1000041, 50, 27, id="multipliers of 1e24", marks=pytest.mark.slow
        ),
    ],
)
@np.errstate(all="ignore")
def test_cases_that_the_fuzzer_found_hard(kind, seed, members, n):
    with mock.patch("fuzz_kinds.MEMBERS", members):
        case = fuzz_kinds._case(rng := np.random.default_rng(seed), kind)
    moved = case.data.cost + (seed in (3000039, 6000126)) * rng.normal(size=case.data.cost.shape)
    data = case.data._make(t if t is None else t[[n]] for t in case.data._replace(cost=moved))
    causal = None if case.causal is None else case.causal[[n]]
    case = case._replace(data=data, weight=case.weight[[n]], causal=causal)
    with mock.patch("fuzz_kinds.MEMBERS", 1):
        solution = case.solve(fuzz_kinds._tensors(data))
    own, rest = case.member(0, solution)
    assert solution.status == 0 and exact_newton.error(own, *rest) < 1e-7


@np.errstate(all="ignore")
def test_a_warm_share_stays_below_a_bound_of_a_billionth():
    with mock.patch("fuzz_kinds.MEMBERS", 250):
        case = fuzz_kinds._case(rng := np.random.default_rng(4000128), "discount")
    moved = (case.data.cost + rng.normal(size=case.data.cost.shape))[[161]]
    data = case.data._make(t if t is None else t[[161]] for t in case.data)
    case = case._replace(data=data._replace(cost=moved), weight=case.weight[[161]])
    with mock.patch("fuzz_kinds.MEMBERS", 1):
        solution = case.solve(fuzz_kinds._tensors(case.data), case.solve(fuzz_kinds._tensors(data)))
    own, rest = case.member(0, solution)
    assert solution.status == 0 and exact_newton.error(own, *rest) < 1e-9


def test_constraints_that_no_step_can_move_are_still_refuted():
    with mock.patch("fuzz_kinds.MEMBERS", 1250):
        case = fuzz_kinds._case(np.random.default_rng(6000129), "constraints")
    data = case.data._make(t if t is None else t[[319]] for t in case.data)
    case = case._replace(data=data, weight=case.weight[[319]])
    with mock.patch("fuzz_kinds.MEMBERS", 1):
        assert case.solve(fuzz_kinds._tensors(data)).status == Status.INFEASIBLE
    assert not fuzz_kinds._could_be_met(case, 0)


def test_a_few_slow_members_go_on_without_their_batch():
    rng = np.random.default_rng(0)
    kernel = torch.from_numpy(rng.dirichlet(np.full(6, 0.1), (6, 3)))
    cost = torch.from_numpy(rng.normal(size=(128, 6, 3))) * (torch.arange(128) < 3)[:, None, None]
    layer, flow = BregmanProjection(backend="torch"), StationaryPolytope(kernel, 0, discount=0.99)
    together = layer.solve(flow, 1e4 * cost)
    with (
        mock.patch.object(newton, "_LINGERING", 0),
        mock.patch.object(newton, "solve", wraps=newton.solve) as solve,
    ):
        parted = layer.solve(flow, 1e4 * cost, warm=layer.solve(flow, 0 * cost))
    assert [len(call.args[0].cost) for call in solve.call_args_list] == [128, 128, 3]
    assert_close(parted.log_q, together.log_q, rtol=0, atol=1e-9)
