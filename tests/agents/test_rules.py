"""One rule, run three ways: in a compiled loop, by hand on compiled primitives, and in torch."""

import copy
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import pytest
import torch
from learning_cases import (
    AGENTS,
    agent_named,
    box_of,
    counts_of,
    episodes_of,
    expected_loss,
    random_mdp,
    table,
    train,
)
from marks import slow_after
from torch.testing import assert_close

import agents
import occupancy
from agents.base import store
from occupancy import MDP, Layout, LogBarrier, ProjectionError, Trajectory
from occupancy.adversaries import Front, SwitchingLosses
from occupancy.environments import decoy, garnet, gridworld
from occupancy.experiment._loop import ByMethods

pytestmark = pytest.mark.filterwarnings("ignore:the confidence set never shrank")

LIVELY = {  # so that every term matters within a few episodes
    "robust_omd": {"corruption": 5.0, "width_scale": 0.3},
    "stabilise": {"corruption": 5.0, "first_phase": 3, "width_scale": 0.3},
    "corral": {"first_phase": 2, "master_rate": 0.3, "width_scale": 0.3},
    "gap_ftrl": {"corruption": 5.0, "width_scale": 0.1},
    "windowed_omd": {"first_window": 3, "width_scale": 0.3},
    "uob_reps": {"width_scale": 0.3},
    "bobw_ftrl": {"width_scale": 0.05, "barrier": 0.5},
    "dilated_po": {"width_scale": 0.1},
    "ucbvi": {"noise_scale": 0.003, "correction_scale": 0.003, "monotone": True},
    "robust_ucbvi": {"corruption": 0.2, "loss_corruption": 0.1, "tight_ranges": False},
    "tracking_ucbvi": {"noise_scale": 0.02, "threshold": 0.1, "pool_losses": True},
    "predictive_omd": {"noise_scale": 0.02, "threshold": 0.1, "width_scale": 0.3},
    "cobe": {"margin": 0.001, "beta2": 0.3},
    "psrl": {"rounded": True},
    "optimistic_q": {"restart_every": 12},
}
CASES = [(name, {}) for name in AGENTS] + [
    (name, {"lump": True}) for name in ("robust_omd", "windowed_omd", "uob_reps")
]
every_agent = pytest.mark.parametrize(("name", "options"), CASES, ids=str)


def ragged():
    whole = garnet(states=3, actions=3, horizon=4, instance=7)
    available = whole.layout.available.clone()
    available[1, 1, 0] = available[3, 2, 1:] = False
    layout = Layout(whole.layout.widths, 3, available=available, state_ids=whole.layout.state_ids)
    return MDP(layout, whole.kernel, whole.loss)


def build(name, mdp, episodes, **options):
    return agent_named(name, mdp.layout, episodes, mdp.polytope(), **LIVELY.get(name, {}) | options)


def assert_same_state(first, second):
    assert_close(first.state_dict(), second.state_dict(), rtol=0, atol=0)


@every_agent
@pytest.mark.parametrize("episodes", slow_after(1, [150, None]))
def test_the_compiled_loop_is_the_loop_by_hand_to_the_bit(name, options, episodes, monkeypatch):
    mdp = ragged()
    schedule = Front(episodes=30, losses=SwitchingLosses(), bernoulli=True).schedule(mdp, 150)
    compiled, by_hand = (build(name, mdp, episodes, runs=2, **options) for _ in range(2))
    monkeypatch.setattr("occupancy.experiment._loop._STEPS_PER_BLOCK", 400)  # two blocks
    with mock.patch.object(ByMethods, "play", side_effect=AssertionError):
        occupancy.run(mdp, compiled, 150, adversary=schedule, seed=3, comparator_seconds=0)
    for episode in range(150):
        by_hand.update(occupancy.play(schedule, by_hand.policy(), episode, seed=3))
    assert_same_state(compiled, by_hand)


def test_a_subclass_or_a_patch_gets_the_python_loop():
    class Counting(agents.RobustOMD):
        calls = 0

        def policy(self):
            self.calls += 1
            return super().policy()

    mdp = decoy()
    subclass, patched, plain = (c(mdp.layout, 50) for c in (Counting, *[agents.RobustOMD] * 2))
    patched.update = mock.Mock(wraps=patched.update)
    results = [occupancy.run(mdp, agent, 50) for agent in (subclass, patched, plain)]
    assert subclass.calls > 50 and patched.update.call_count == 50
    assert_close(results[0].measures, results[2].measures, rtol=0, atol=0)


@pytest.mark.parametrize("name", ["robust_omd", "windowed_omd", "corral", "ucbvi", "ensemble"])
def test_neither_threads_nor_growing_tables_change_a_run(name, monkeypatch):
    mdp = ragged()
    expected = occupancy.run(mdp, build(name, mdp, 100, runs=5), 100)
    monkeypatch.setattr(store, "_FIRST_ROOM", 1)
    monkeypatch.setattr("occupancy._base.threads._LEAST_MICROSECONDS", 1e-3)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)
    found = occupancy.run(mdp, grown := build(name, mdp, 100, runs=5), 100)
    assert_close(found.measures, expected.measures, rtol=0, atol=0)
    fresh = build(name, mdp, 100, runs=5)
    fresh.load_state_dict(grown.state_dict())
    assert_same_state(fresh, grown)


@every_agent
def test_torch_follows_compiled_code(name, options, monkeypatch):
    monkeypatch.setattr(store, "_FIRST_ROOM", 2)
    mdp = ragged()
    compiled, in_torch = (
        build(name, mdp, 30, runs=3, differentiable=flag, **options) for flag in (False, True)
    )
    for t, (_, trajectory) in enumerate(episodes_of(compiled, mdp, 30)):
        for agent in (compiled, in_torch):
            agent.update(trajectory, torch.tensor([True, False, True]) if t % 3 else None)
        assert_close(in_torch.policy(), compiled.policy(), rtol=0, atol=1e-6)
    assert_close(in_torch.diagnostics(), compiled.diagnostics(), rtol=1e-5, atol=1e-6)


@every_agent
def test_some_runs_can_be_updated_by_their_indices(name, options):
    mdp, runs = ragged(), torch.tensor([2, 0])
    masked, indexed = (build(name, mdp, 9, runs=3, **options) for _ in range(2))
    for _, trajectory in episodes_of(masked, mdp, 9):
        masked.update(trajectory, torch.tensor([True, False, True]))
        indexed.update_runs(Trajectory(*(field[runs] for field in trajectory)), runs)
    assert_same_state(masked, indexed)
    assert torch.equal(indexed.policy_of([1, 2]), masked.policy()[1:])
    for wrong, message in (([0, 0], "twice"), ([3], "not among the 3"), ([0.5], "int64")):
        with pytest.raises(ValueError, match=message):
            indexed.policy_of(wrong)


@pytest.mark.parametrize("differentiable", [False, True])
@pytest.mark.parametrize("name", ["robust_omd", "gap_ftrl", "corral"])
def test_a_solve_that_fails_in_one_run_changes_no_run(name, differentiable):
    mdp, is_broken = ragged(), []

    def interval(mean, visits, corruption):
        return (1 / visits * (-9 if is_broken and is_broken.pop() else 1),) * 2

    options = {"interval": interval, "epoch_growth": 1.0, "differentiable": differentiable}
    agent = train(build(name, mdp, 40, runs=3, **options), mdp, 5)
    for _, trajectory in episodes_of(agent, mdp, 20):
        before, is_broken[:] = copy.deepcopy(agent), [True] if differentiable else [True, False]
        try:
            agent.update(trajectory)
        except ProjectionError as error:
            assert "infeasible" in str(error)
            break
    else:
        pytest.fail("no solve failed")
    assert_same_state(agent, before)
    assert_same_state(train(agent, mdp, 5), train(before, mdp, 5))


@pytest.mark.parametrize("wrapper", [agents.Stabilise, agents.Corral])
def test_an_error_in_a_users_code_passes_through_and_changes_nothing(wrapper):
    class Failing(agents.RobustOMD):
        def update(self, trajectory, active=None):
            raise KeyError("mine")

    def interval(*_):
        raise KeyError("mine")

    mdp = ragged()
    for options in ({"base": Failing}, {"interval": interval}):
        agent = wrapper(mdp.layout, 9, runs=16, **options)
        before = copy.deepcopy(agent)
        with pytest.raises(KeyError, match="mine"):
            train(agent, mdp, 1)
        assert_same_state(agent, before)


def test_the_compiled_loop_names_the_episode_that_fails():
    mdp = decoy()
    with pytest.raises(ValueError, match="played all its 40") as caught:
        occupancy.run(mdp, agent := agents.RobustOMD(mdp.layout, 40, runs=2), 5000)
    assert caught.value.__notes__ == ["(in episode 41)"] and agent.played.tolist() == [40, 40]


@pytest.mark.parametrize(
    ("key", "value"),
    [("confidence.live.starts", 10**6), ("confidence.frozen.successors", -1)],
)
def test_damaged_links_are_refused_before_anything_changes(key, value):
    mdp = ragged()
    agent = build("robust_omd", mdp, 9)
    state = train(build("robust_omd", mdp, 9), mdp, 5).state_dict()
    state[key][0, 1] = value
    with pytest.raises(ValueError, match="is damaged"):
        agent.load_state_dict(state)
    assert not agent.played.any()


def test_an_update_that_is_undone_restores_tables_of_many_pieces():
    mdp = occupancy.environments.riverswim(states=30, horizon=40)
    agent = agents.UCBVI(mdp.layout, 10, runs=2)
    for episode in range(3):
        agent.update(trajectory := occupancy.play(mdp, agent.policy(), episode))
    before = copy.deepcopy(agent)
    with mock.patch.object(agent, "_deliver", side_effect=KeyError), pytest.raises(KeyError):
        agent.update(trajectory)
    assert_same_state(agent, before)


def test_a_lumped_iterate_solves_its_problem_on_the_layout_with_one_more_state():
    mdp = garnet(states=6, actions=2, horizon=4, instance=1)
    agent = train(agents.RobustOMD(mdp.layout, 60, lump=True, width_scale=0.1), mdp, 60)
    box, (L, W, A) = box_of(agent), mdp.layout.pair_shape
    available = torch.zeros(L, W + 1, A, dtype=torch.bool)
    available[:, :W], available[1:, W, 0] = mdp.layout.available, True
    wider = Layout((1, *[W + 1] * (L - 1), 1), A, available=available)
    lower, upper = torch.zeros(2, *wider.triple_shape, dtype=torch.float64)
    seen = counts_of(agent, frozen=True)[0] > 0
    lower[:, :W, :, :W], upper[:, :W, :, :W] = box.lower[0], box.upper[0] * seen
    upper[:, :W, :, W] = (box.upper[0] * ~seen).sum(-1).clamp_max(1)
    upper[:, W, 0] = upper[-1, :, :, 0] = 1
    assert 0 < upper[1, :W, :, W].min() < 1
    weights = torch.ones_like(upper)
    weights[0, :, :, W] = weights[:, W, 0, W] = W * A
    cost = torch.nn.functional.pad(table(agent, "summed_cost")[0], (0, 0, 0, 1))
    q = occupancy.BregmanProjection(LogBarrier(weights), backend="cvxpy")(
        occupancy.BoxPolytope(wider, lower, upper), cost[..., None].expand_as(lower)
    )
    assert_close(table(agent, "iterate.log_q")[0].exp(), q.sum(-1), rtol=0, atol=1e-4)


def test_a_lumped_state_without_potentials_goes_on_alike_in_more_steps():
    mdp = gridworld(rows=5, columns=5, horizon=8)
    agent, again = (agents.RobustOMD(mdp.layout, 20, lump=True) for _ in range(2))
    for _, trajectory in episodes_of(agent, mdp, 20):
        state = again.state_dict()
        del state["iterate.potential"]  # as release 0.2 stored it
        again.load_state_dict(state)
        for learner in (agent, again):
            learner.update(trajectory)
        assert_close(again.policy(), agent.policy(), rtol=0, atol=1e-7)
    assert agent.solver_counts()["iterations"] < again.solver_counts()["iterations"]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["robust_omd", "uob_reps"])
def test_a_lumped_agent_learns(name):
    mdp = garnet(states=6, actions=2, horizon=4, instance=1)
    result = occupancy.run(mdp, AGENTS[name](mdp.layout, 5000, lump=True, runs=4), 5000)
    best = expected_loss(mdp, occupancy.optimal_policy(mdp.layout, mdp.kernel, mdp.loss))
    at_first = result.summary["uniform_regret"] / 5000
    assert (expected_loss(mdp, result.policy) - best).mean() < 0.35 * at_first


def test_lumping_refuses_what_tells_successors_apart():
    layout = random_mdp(0).layout
    with pytest.raises(ValueError, match="named interval"):
        agents.RobustOMD(layout, 9, lump=True, interval=lambda mean, m, c: (1 / m, 1 / m))
    with pytest.raises(ValueError, match="one number"):
        agents.RobustOMD(layout, 9, lump=True, regularizer=LogBarrier(torch.ones(3)))
    with pytest.raises(TypeError, match="'lumped'"):
        agents.RobustOMD(layout, 9, lumped=True)


def test_threads_may_read_one_agent_at_once():
    agent = train(agents.Corral(ragged().layout, 50, runs=8), ragged(), 20)
    with ThreadPoolExecutor(3) as pool:
        policies = list(pool.map(lambda _: agent.policy(), range(2000)))
    assert all(torch.equal(policy, policies[0]) for policy in policies)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Dynamo")
def test_torch_compile_goes_round_an_agent():
    mdp = ragged()
    inside, outside = (agents.RobustOMD(mdp.layout, 9) for _ in range(2))
    outside.update(trajectory := occupancy.play(mdp, outside.policy(), 0))

    @torch.compile(backend="eager")
    def step():
        inside.update(trajectory)
        return 2 * inside.policy()

    assert torch.equal(step(), 2 * outside.policy())
