"""The blocks and the iteration give one answer, and each fails honestly."""

import fuzz
import numpy as np
import pytest
import torch
from fuzz import linear_solver
from marks import slow_after
from problems import REGULARIZERS, hard_case, layout_of, random_cost, random_polytope
from scipy.sparse import csr_array
from torch.testing import assert_close

from benchmarks import device_checks
from occupancy import (
    BoxPolytope,
    BregmanProjection,
    Entropy,
    ProjectionError,
    StationaryBox,
    StationaryPolytope,
    Status,
)
from occupancy.environments import gridworld
from occupancy.projection.solver.general import linear, linearisation
from occupancy.projection.solver.general import system as matrix
from occupancy.projection.solver.layered import setup


def ends_of(polytope):
    boxed = isinstance(polytope, BoxPolytope)
    return [polytope.lower, polytope.upper] if boxed else [polytope.kernel]


@pytest.mark.parametrize(
    ("backend", "cases"),
    slow_after(2, [("numba", 60), ("torch", 3), ("numba", 600), ("torch", 25)]),
)
def test_they_agree_on_the_hard_cases(backend, cases):
    unsolved = 0
    for seed in range(cases):
        polytope, cost, log_center, regularizer = hard_case(seed, 5)
        layer, results = BregmanProjection(regularizer, backend=backend), []
        direction = random_cost(np.random.default_rng(seed), polytope)
        for name in ("blocks", "iteration alone"):
            with linear_solver(name):
                solution = layer.solve(polytope, cost.requires_grad_(), log_center=log_center)
                (gradient,) = torch.autograd.grad(solution.q, cost, direction.expand_as(cost))
            results.append((solution.status == Status.SOLVED, solution.log_q.detach(), gradient))
        both = results[0][0] & results[1][0]
        unsolved += int((~both).sum())
        assert_close(results[1][1][both], results[0][1][both], atol=1e-8, rtol=1e-10)
        assert_close(results[1][2][both], results[0][2][both], atol=1e-8, rtol=1e-6)
    assert unsolved < 5 * cases / 1000


@pytest.mark.parametrize("backend", ["numba", "torch"])
@pytest.mark.parametrize("boxed", [True, False])
@pytest.mark.parametrize("name", slow_after(2, REGULARIZERS))
def test_they_agree_in_every_gradient(backend, boxed, name):
    rng = np.random.default_rng(0)
    polytope = random_polytope(rng, layout_of(5, 6, 3), boxed)
    cost, log_center, direction = random_cost(rng, polytope, (3,))
    inputs = [
        table.requires_grad_() for table in (cost.clone(), log_center - 3, *ends_of(polytope))
    ]
    results = []
    for solver, used in (("blocks", "numba"), ("iteration alone", backend)):
        with linear_solver(solver):
            layer = BregmanProjection(REGULARIZERS[name], backend=used)
            q = layer(polytope, inputs[0], log_center=inputs[1])
            results.append((q, *torch.autograd.grad(q, inputs, direction)))
    assert_close(*results, atol=1e-9, rtol=1e-7)


@pytest.mark.parametrize("boxed", [True, False])
@pytest.mark.parametrize("batch", [(), (2,)])
def test_compressed_rows_give_the_compiled_answer(boxed, batch, second_device, monkeypatch):
    monkeypatch.setattr(matrix, "_FEWEST_TO_COMPRESS", 1)
    rng, device = np.random.default_rng(0), second_device if second_device.type == "cuda" else "cpu"
    layout = layout_of(3, 4, 2)
    ends = [
        end[..., 1, :, :, :] for end in ends_of(random_polytope(rng, layout, boxed, 0.1, batch))
    ]
    kind, start = StationaryBox if boxed else StationaryPolytope, torch.full((4,), 0.25).double()
    cost = torch.from_numpy(rng.normal(size=(2, *kind(*ends, start, horizon=4).point_shape)))
    results = []
    for backend, where in (("numba", "cpu"), ("torch", device)):
        inputs = [table.to(where).detach().requires_grad_() for table in (cost, *ends, start)]
        with linear_solver("iteration alone"):
            q = BregmanProjection(backend=backend)(kind(*inputs[1:], horizon=4), inputs[0])
            results.append([t.cpu() for t in (q, *torch.autograd.grad(q.square().sum(), inputs))])
        monkeypatch.setattr("occupancy.projection.solver.layered.executor.solve", None)
    assert_close(*results, atol=1e-9, rtol=1e-7)


def test_the_iteration_resolves_states_of_negligible_mass():
    mdp, layer = gridworld(rows=4, columns=4, slip=0.0, horizon=8), BregmanProjection(Entropy())
    cost = 3000 * torch.from_numpy(np.random.default_rng(1).random(mdp.loss.shape))
    results = []
    for name in ("blocks", "iteration alone"):
        with linear_solver(name):
            log_q = layer.solve(mdp.polytope(), cost.requires_grad_()).log_q
            live = log_q[log_q > -torch.inf]
            results.append((live, *torch.autograd.grad(live.sum(), cost)))
    assert results[0][0].min() < -2000
    assert_close(*results, atol=1e-7, rtol=1e-9)


def test_narrow_layers_get_the_blocks_and_wide_sparse_ones_the_iteration():
    assert setup.linear_solvers((10, 10, 4), 4000) == (True, False)
    assert setup.linear_solvers((21, 501, 6), 60_000) == (True, True)
    assert setup.linear_solvers((50, 10_000, 4), 8_000_000) == (False, True)


@pytest.mark.parametrize("boxed", [True, False])
def test_the_torch_back_end_needs_no_help_on_ordinary_problems(boxed, monkeypatch):
    monkeypatch.delattr("occupancy.projection.solver.layered.executor.solve")
    monkeypatch.delattr("occupancy.projection.solver.layered.executor.backward")
    rng = np.random.default_rng(2)
    polytope = random_polytope(rng, layout_of(4, 4, 2), boxed)
    for solver in fuzz.LINEAR_SOLVERS:
        for scale in (1.0, 60.0):  # the larger follows the central path
            cost = random_cost(rng, polytope, (2,), scale).requires_grad_()
            with linear_solver(solver):
                BregmanProjection(Entropy(), backend="torch")(
                    polytope, cost
                ).square().sum().backward()
            assert cost.grad.isfinite().all()


def test_a_stalled_iteration_falls_back_or_is_reported(monkeypatch):
    rng = np.random.default_rng(3)
    polytope = random_polytope(rng, layout_of(6, 4, 2), False)
    layer = BregmanProjection(backend="torch")
    cost = random_cost(rng, polytope).requires_grad_()
    expected = torch.autograd.grad(layer(polytope, cost).square().sum(), cost)
    monkeypatch.setattr(linear, "MOST_PRODUCTS", 1)
    with linear_solver("iteration"):
        assert_close(torch.autograd.grad(layer(polytope, cost).square().sum(), cost), expected)
        q = layer(polytope, cost)
    with linear_solver("iteration alone"):  # rounds of refinement make up for short iterations
        assert_close(torch.autograd.grad(q.square().sum(), cost, retain_graph=True), expected)
        monkeypatch.setattr(linearisation, "_MOST_ROUNDS", 2)
        with pytest.raises(ProjectionError, match="backward pass"):
            q.square().sum().backward()


def test_a_workspace_is_kept_between_solves_and_leaves_no_trace():
    rng, layer = np.random.default_rng(4), BregmanProjection()
    first, second = (random_polytope(rng, layout_of(4, 3, 2), boxed) for boxed in (True, False))
    cost = random_cost(rng, first)
    q, memory = layer(first, cost), setup._local.memory
    layer(second, random_cost(rng, second))
    memory[:] = np.nan
    assert torch.equal(layer(first, cost), q) and setup._local.memory is memory


def test_a_box_with_one_long_row_is_not_padded_and_gives_the_compiled_answer():
    rng, states = np.random.default_rng(5), 12
    kernel = torch.eye(states, dtype=torch.float64).roll(1, 1)[:, None].repeat(1, 2, 1)
    kernel[0, 0] = torch.from_numpy(rng.dirichlet(np.ones(states)))
    box = StationaryBox(0.7 * kernel, 1.2 * kernel, 0, horizon=3)
    cost = 30 * torch.from_numpy(rng.normal(size=(4, *box.point_shape)))
    expected = BregmanProjection()(box, cost)
    with device_checks.unaided():
        assert_close(BregmanProjection(backend="torch")(box, cost), expected)


@pytest.mark.parametrize("boxed", [False, True])
def test_threads_that_share_one_member_change_no_bit(boxed):
    rng, states = np.random.default_rng(0), 3100  # three pieces
    rows, successors = np.arange(2 * states).repeat(2), rng.integers(states, size=4 * states)
    kernel = csr_array((np.full(4 * states, 0.5), (rows, successors)), (2 * states, states))
    tables, start = (
        (0.9 * kernel, 1.1 * kernel) if boxed else (kernel,),
        np.full(states, 1 / states),
    )
    kind = StationaryBox if boxed else StationaryPolytope
    polytope, before, found = kind(*tables, start, horizon=3), torch.get_num_threads(), []
    cost = torch.from_numpy(rng.random(polytope.point_shape)).requires_grad_()
    try:
        for threads, backend in ((1, "numba"), (3, "numba"), (1, "torch")):
            torch.set_num_threads(threads)
            q = BregmanProjection(Entropy(), backend=backend)(polytope, cost)
            found.append(torch.stack([q, *torch.autograd.grad(q, cost, cost.detach())]))
    finally:
        torch.set_num_threads(before)
    assert torch.equal(found[0], found[1])
    assert_close(found[0], found[2], rtol=1e-7, atol=1e-12)
