"""What the solver and the agents would ask of a GPU, counted on a stand-in."""

import numpy as np
import pytest
import stand_in
import torch
from fuzz import linear_solver
from learning_cases import AGENTS
from marks import slow_after
from problems import REGULARIZERS, layout_of, random_cost, random_polytope
from released import MDP
from stand_in import counting
from torch.testing import assert_close

import agents
import occupancy
from occupancy import BoxPolytope, BregmanProjection, Trajectory
from occupancy._graph.pattern import sparse_pattern
from occupancy.environments import garnet
from occupancy.projection import _executors
from occupancy.projection.solver.general import newton

pytestmark = pytest.mark.filterwarnings("ignore:the confidence set")

FIXED_WAITS = 5  # of a solve: its set-up, its first point and its verdicts
# Their last act is a solve, whose first wait also reads the update's checks.
END_IN_A_SOLVE = {"robust_omd", "stabilise", "gap_ftrl", "windowed_omd", "o_reps", "uob_reps"}
END_IN_A_SOLVE |= {"bobw_ftrl", "predictive_omd"}
ONE_OF_EACH = ["robust_omd", "gap_ftrl", "corral", "o_reps", "ucbvi"]
MOST_OPERATIONS = {"uniform": 100, "o_reps": 200, "ensemble": 4500, "psrl": 8000}


@pytest.fixture
def nothing_is_too_small(monkeypatch):
    monkeypatch.setattr(_executors, "_LAUNCH_MICROSECONDS", 0.0)


@pytest.fixture
def no_help_from_the_host(monkeypatch):
    def forbid():
        monkeypatch.delattr("occupancy.projection.solver.layered.executor.solve")
        monkeypatch.delattr("occupancy.projection.solver.layered.executor.backward")

    return forbid


def test_the_stand_in_keeps_the_rules():
    with stand_in.plugged_in() as device:
        table = torch.arange(3.0, device=device)
        for mixed in (lambda: table + torch.ones(3), lambda: torch.ones(3).add_(table.sum())):
            with pytest.raises(RuntimeError, match="same device"):
                mixed()
        with counting() as costs:
            doubled = table * torch.tensor(2.0) + torch.zeros(3).to(device, non_blocking=True)
        assert (costs.operations, costs.waits_in()) == (3, 0)
        with counting() as costs:
            assert doubled.tolist() == [0, 2, 4] and table.any() and len(table[table > 0]) == 2
            table.cpu(), table.nonzero(), torch.tensor([1.0], device=device)
        assert costs.waits_in() == 6


def projected(layer, polytope, cost, device):
    """The solution, q and all its gradients on the host, and the costs of the two passes."""
    boxed = isinstance(polytope, BoxPolytope)
    ends = [polytope.lower, polytope.upper] if boxed else [polytope.kernel]
    inputs = [table.to(device).detach().requires_grad_() for table in (cost, *ends)]
    moved = type(polytope)(polytope.layout, *inputs[1:])
    with counting() as forward:
        solution = layer.solve(moved, inputs[0])
    with counting() as backward:
        gradients = torch.autograd.grad(solution.q.square().sum(), inputs)
    assert {table.device for table in (*list(vars(solution).values())[:5], *gradients)} == {
        inputs[0].device
    }
    return solution, [table.cpu() for table in (solution.q, *gradients)], forward, backward


@pytest.mark.parametrize(
    ("boxed", "name", "solver", "scale", "operations"),
    [
        (False, "barrier", "blocks", 100, 1_000),
        (False, "entropy", "iteration alone", 10, 2_000),
        (False, "sum", "iteration", 1, 3_000),
        (True, "barrier", "blocks", 30, 2_500),
        (True, "entropy", "iteration alone", 1, 3_500),
    ],
)
def test_a_newton_step_waits_at_most_twice(
    boxed, name, solver, scale, operations, no_help_from_the_host
):
    rng = np.random.default_rng(0)
    polytope = random_polytope(rng, layout_of(4, 4, 2), boxed)
    cost = random_cost(rng, polytope, (3,), scale)
    expected = projected(BregmanProjection(REGULARIZERS[name]), polytope, cost, "cpu")[1]
    no_help_from_the_host()
    with stand_in.plugged_in() as device, linear_solver(solver):
        layer = BregmanProjection(REGULARIZERS[name], backend="torch")
        solution, found, forward, backward = projected(layer, polytope, cost, device)
        steps = int(solution.iterations.max())
    assert_close(found, expected, atol=1e-8, rtol=1e-6)
    assert forward.waits_in() <= 2 * steps + FIXED_WAITS
    assert forward.operations <= operations * steps
    # Two linear solves, for the adjoint and for the potentials that a kernel's gradient meets.
    assert backward.waits_in() <= (12 if solver == "blocks" else 28)


def test_masses_that_underflow_and_a_stalled_iteration_need_no_help(
    no_help_from_the_host, monkeypatch
):
    rng, layer = np.random.default_rng(0), BregmanProjection(backend="torch")
    polytope = random_polytope(rng, layout_of(3, 3, 2), False)
    polytope.kernel[0, :, :, 0] = 1e-120
    cost = random_cost(rng, polytope)
    expected = BregmanProjection().solve(polytope, cost).log_q
    no_help_from_the_host()
    for name in ("MOST_PRODUCTS", "_FIRST_PRODUCTS"):
        monkeypatch.setattr(f"occupancy.projection.solver.general.linear.{name}", 1)
    with stand_in.plugged_in() as device, linear_solver("iteration"):
        found = layer.solve(polytope.to(device), cost.to(device)).log_q.cpu()
    assert_close(found, expected)


@pytest.mark.parametrize("boxed", [True, False])
def test_a_small_problem_is_solved_on_the_host(boxed):
    rng, layer = np.random.default_rng(0), BregmanProjection()
    polytope = random_polytope(rng, layout_of(4, 4, 2), boxed)
    cost = random_cost(rng, polytope, (3,))
    with stand_in.plugged_in() as device:
        _, found, forward, backward = projected(layer, polytope, cost, device)
    assert_close(found, projected(layer, polytope, cost, "cpu")[1], atol=0, rtol=0)
    assert forward.operations + backward.operations < 30


def test_a_large_problem_or_batch_stays_on_the_device(nothing_is_too_small, no_help_from_the_host):
    rng = np.random.default_rng(0)
    polytope = random_polytope(rng, layout_of(2, 2, 2), False)
    no_help_from_the_host()
    with stand_in.plugged_in() as device:
        projected(BregmanProjection(), polytope, random_cost(rng, polytope), device)


def test_where_small_ends():
    def pattern(states, actions, successors):
        rows = np.arange(states * actions).reshape(states, actions)
        starts = successors * np.arange(rows.size + 1)
        return sparse_pattern(np.stack([rows] * 20), starts, np.zeros(starts[-1]), (states,) * 21)

    taxi, sepsis = pattern(500, 6, 1), pattern(716, 25, 85)
    assert _executors.is_too_small(taxi, False, 1) and not _executors.is_too_small(taxi, False, 8)
    assert not _executors.is_too_small(sepsis, False, 1)


def pair_of(name, episodes, mdp=MDP, **options):
    options |= {"kernel": mdp.kernel} if name == "o_reps" else {}
    return [AGENTS[name](mdp.layout, episodes, runs=2, **options) for _ in range(2)]


def follow(here, there, device, episodes, mdp=MDP):
    """Teach both the same episodes, which lie on the device. Yields each update's costs."""
    there.to(device)
    for episode in range(episodes):
        here.update(trajectory := occupancy.play(mdp, here.policy(), episode))
        trajectory = Trajectory(*(field.to(device) for field in trajectory))
        with counting() as costs:
            there.update(trajectory)
            policy = there.policy()
        assert policy.device.type == device.type
        assert_close(policy.cpu(), here.policy(), atol=1e-6, rtol=0)
        yield costs


@pytest.mark.parametrize("name", slow_after(5, dict.fromkeys([*ONE_OF_EACH, *AGENTS])))
def test_an_update_waits_only_to_solve_or_to_read_its_checks(name):
    pair = pair_of(name, 6)
    with stand_in.plugged_in() as device:
        for costs in follow(*pair, device, 6):
            in_solve = costs.waits_in("descent._projected")
            assert in_solve <= 1
            assert costs.waits_in() - in_solve == (name not in END_IN_A_SOLVE)
            assert costs.operations <= MOST_OPERATIONS.get(name, 2500)


@pytest.mark.parametrize(
    ("name", "options"),
    [("o_reps", {"preset": "paper"}), ("predictive_omd", {"solve_every": 3}), ("stabilise", {})],
)
def test_branches_count_only_where_they_hold(name, options, monkeypatch):
    for module in ("occupancy.rules.runs", "agents.base.rule_agent"):
        monkeypatch.setattr(f"{module}.FIRST_HORIZON", 2)
    here, there = pair_of(name, None, **options)
    with stand_in.plugged_in() as device:
        list(follow(here, there, device, 5))
        assert here.episodes.tolist() == there.episodes.tolist() == [8, 8]


@pytest.mark.parametrize("name", ["o_reps", "uob_reps"])
def test_a_large_agent_solves_on_its_device(name, nothing_is_too_small, no_help_from_the_host):
    here, there = pair_of(name, 2)
    no_help_from_the_host()
    with stand_in.plugged_in() as device:
        before = there.solver_counts()["iterations"]
        for costs in follow(here, there, device, 2):
            now = there.solver_counts()["iterations"].cpu()
            steps, before = int((now - before).max()), now
            assert costs.waits_in() == costs.waits_in("descent._projected")
            assert costs.waits_in() <= 2 * steps + FIXED_WAITS + 1


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_gradients_pass_through_a_solve_on_the_host():
    def gradient(device):
        rate = torch.tensor(0.3, dtype=torch.float64, requires_grad=True)
        agent = agents.RobustOMD(MDP.layout, 2, learning_rate=rate, differentiable=True).to(device)
        for episode in range(2):
            agent.update(occupancy.play(MDP, agent.policy().detach().cpu(), episode))
        return torch.autograd.grad(agent.policy().square().sum(), rate)

    with stand_in.plugged_in() as device:
        found = gradient(device)
    assert_close(found, gradient("cpu"))


def test_counts_grow_on_a_device(monkeypatch):
    monkeypatch.setattr("agents.base.store._FIRST_ROOM", 2)
    mdp = garnet(states=4, actions=2, horizon=3)
    here, there = pair_of("ucbvi", 4, mdp)
    with stand_in.plugged_in() as device:
        list(follow(here, there, device, 4, mdp))
    assert there._tables.room == here._tables.room > 2


@pytest.mark.parametrize("name", ["ucbvi", "o_reps"])
@pytest.mark.parametrize(
    ("field", "value", "message"),
    [
        ("states", 99, "unknown state"),
        ("actions", -1, "unknown action"),
        ("losses", torch.nan, "must lie in"),
        (None, None, "has played all"),
    ],
)
def test_an_error_that_is_read_late_changes_nothing(name, field, value, message):
    agent = pair_of(name, 2 if field else 1)[0]
    agent.update(trajectory := occupancy.play(MDP, agent.policy(), 0))
    before = {key: table.clone() for key, table in agent.state_dict().items()}
    if field:
        getattr(trajectory, field)[1, 1] = value
    with stand_in.plugged_in() as device:
        with pytest.raises(ValueError, match=message):
            agent.to(device).update(trajectory)
        assert_close({key: t.cpu() for key, t in agent.state_dict().items()}, before)


def test_the_benchmarks_run_on_a_device(monkeypatch, capsys):
    pytest.importorskip("cvxpy")
    from benchmarks import large, layer, measure, models

    for module in (large, measure):
        monkeypatch.setattr(module, "seconds", lambda call, *_: call() and 1.0)
    monkeypatch.setattr(layer, "SOLVERS", {})
    monkeypatch.setitem(large.CASES, "grid", lambda: large._stationary(models.grid(2, 3), 1))
    with stand_in.plugged_in() as device:
        layer._compare((2, 2, 2), 1, device)
        large._compare_back_ends("grid", device)
    assert capsys.readouterr().out.count(str(device)) == 2


@pytest.mark.skipif(torch.__version__ < "2.7", reason="torch 2.6 cannot trace a record's _replace")
@pytest.mark.parametrize("boxed", slow_after(1, [False, True]))
def test_a_pass_over_layers_compiles_without_a_break(boxed, no_help_from_the_host, monkeypatch):
    rng, layer = np.random.default_rng(0), BregmanProjection(backend="torch")
    polytope = random_polytope(rng, layout_of(3, 2, 2), boxed)
    cost = random_cost(rng, polytope, (2,))
    expected = BregmanProjection().solve(polytope, cost).q
    no_help_from_the_host()
    torch.compiler.reset()
    compiled = torch.compile(newton.one_pass, fullgraph=True, backend="eager")
    monkeypatch.setattr(newton, "one_pass", compiled)
    assert_close(layer(polytope, cost), expected)
