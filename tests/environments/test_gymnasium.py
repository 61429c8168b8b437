from types import SimpleNamespace

import numpy as np
import pytest
import torch

import agents
from occupancy import from_gymnasium, occupancy_measure, optimal_policy
from occupancy.environments import StepAdapter, gymnasium_task

gymnasium = pytest.importorskip("gymnasium")


def value_iteration(task, horizon):
    values = np.zeros(len(task.P))
    for _ in range(horizon):
        values = [
            max(sum(p * (r + (0 if end else values[t])) for p, t, r, end in row) for row in rows)
            for rows in (task.P[s].values() for s in range(len(task.P)))
        ]
    return task.initial_state_distrib @ values


def latest(name):
    return max(key for key in gymnasium.registry if key.startswith(f"{name}-v"))


@pytest.mark.parametrize(
    ("name", "options", "horizon", "value"),
    [
        ("FrozenLake", {}, None, 0.7441902878),
        ("FrozenLake", {"map_name": "8x8"}, 200, 0.9132201502),
        ("CliffWalking", {}, 20, -13),
    ],
)
def test_known_values(name, options, horizon, value):
    mdp = gymnasium_task(latest(name), horizon=horizon, options=options)
    assert mdp.optimal_return() == pytest.approx(value, abs=1e-10)


def test_taxi_loads_without_its_layered_kernel(monkeypatch):
    monkeypatch.setenv("OCCUPANCY_MEMORY_GB", "0.05")
    env = gymnasium.make(latest("Taxi"))
    mdp = from_gymnasium(env)
    assert mdp.layout.horizon == 201
    assert mdp.optimal_return() == pytest.approx(value_iteration(env.unwrapped, 25))
    with pytest.raises(ValueError, match=r"2\.4 GB"):
        _ = mdp.kernel


def test_the_end_earns_zero_which_lies_in_the_reward_range():
    mdp = gymnasium_task(latest("CliffWalking"), horizon=3)
    assert mdp.reward_range == (-100, 0)
    assert mdp.loss[1, -1, 0] == 0


def test_a_start_may_be_given():
    env = gymnasium.make("FrozenLake-v1", is_slippery=False)
    assert from_gymnasium(env, horizon=1, start=14).optimal_return() == 1
    assert from_gymnasium(env, horizon=1, start=np.ones(16) / 16).optimal_return() == 1 / 16
    with pytest.raises(ValueError, match="start must be a state from 0 to 15"):
        from_gymnasium(env, start=16)


def test_refusals():
    with pytest.raises(ValueError, match=r"no transition table.*StepAdapter"):
        gymnasium_task("CartPole-v1")
    with pytest.raises(ValueError, match="cannot make Nowhere"):
        gymnasium_task("Nowhere-v0")
    with pytest.raises(ValueError, match="needs a horizon"):
        gymnasium_task(latest("CliffWalking"))
    for row, message in [((0.5, 0, 0, False), "sum to 0.5"), ((1, 4, 0, False), "unknown state 4")]:
        with pytest.raises(ValueError, match=rf"P\[0\]\[0\] .*{message}"):
            from_gymnasium(SimpleNamespace(P=[[[row]]]), horizon=2, start=0)


def test_the_adapter_plays_the_mdp_of_the_table():
    env = gymnasium.make("FrozenLake-v1", desc=["SFS", "FHG"])
    mdp = from_gymnasium(env, horizon=4)
    adapter = StepAdapter(6, 4, horizon=4, reward_range=(0, 1))
    assert adapter.layout == mdp.layout
    best = optimal_policy(mdp.layout, mdp.kernel, mdp.loss)
    policy = (best + mdp.layout.uniform_policy()) / 2
    visits, episodes = torch.zeros_like(policy), 2000
    env.reset(seed=0)
    for _ in range(episodes):
        adapter.begin(policy[None], env.reset()[0])
        while not adapter.done:
            adapter.record(*env.step(adapter.action())[:4])
        states, actions, _ = adapter.trajectory()
        visits[torch.arange(5), states[0, :-1], actions[0]] += 1
    q = occupancy_measure(mdp.layout, mdp.kernel, policy)
    assert ((visits / episodes - q).abs() <= 5 * (q / episodes).sqrt()).all()


@pytest.mark.parametrize(
    ("reward_range", "reward", "losses"),
    [((-1, 3), 3, [0, 0.75, 0.75]), ((2, 4), 2, [0.5, 1, 1]), ((-4, -1), -1, [0.25, 0, 0])],
)
def test_a_finished_episode_earns_reward_zero(reward_range, reward, losses):
    adapter = StepAdapter(2, 1, horizon=3, reward_range=reward_range)
    adapter.begin(adapter.layout.uniform_policy(), np.int64(1))
    adapter.record(0, reward, True)
    trajectory = adapter.trajectory()
    assert trajectory.states.tolist() == [[0, 1, 2, 2, 0]]
    assert trajectory.losses.tolist() == [[0, *losses]]


def test_the_adapter_refuses_misuse_and_goes_on():
    adapter = StepAdapter(2, 2, horizon=2, reward_range=(0, 1))
    policy = adapter.layout.uniform_policy()
    with pytest.raises(ValueError, match="call begin"):
        adapter.action()
    with pytest.raises(ValueError, match="policy is no distribution at layer 0, state 0"):
        adapter.begin(policy * 2, 0)
    with pytest.raises(ValueError, match="plays one run"):
        adapter.begin(torch.stack([policy] * 2), 0)
    adapter.begin(policy, 0)
    for step, message in [
        ((2, 0, False), "observation must be a state from 0 to 1, got 2"),
        ((1, 5, False), "reward must be"),
        ((1, 0, False, True), "truncated after 1 steps"),
    ]:
        with pytest.raises(ValueError, match=message):
            adapter.record(*step)
    adapter.record(1, 1, False)
    with pytest.raises(ValueError, match="not done"):
        adapter.trajectory()
    adapter.record(0, 0, False, True)
    assert adapter.trajectory().losses.tolist() == [[0, 0, 1]]


class Coin(gymnasium.Env):
    """Flip for 10 and the end, or take 1 and stay. Over 3 steps it is worth 8.75."""

    observation_space = action_space = gymnasium.spaces.Discrete(2)

    def table(self, here, there, take, flip):
        moves = {
            take: [(1.0, here, 1, False)],
            flip: [(0.5, there, 10, True), (0.5, here, 0, False)],
        }
        return {there: {take: [(1.0, there, 0, False)]}, here: moves}


@pytest.mark.parametrize("names", [(5, 6, 1, 2), ((0, 0), (0, 1), "take", "flip"), (0, 1, -1, 0)])
def test_a_table_on_a_wrapper_with_any_names(names):
    env = gymnasium.Wrapper(Coin())
    env.P = env.unwrapped.table(*names)
    mdp = from_gymnasium(gymnasium.Wrapper(env), horizon=3, start=names[0])
    assert mdp.optimal_return() == 8.75 and set(mdp.action_names) == set(map(str, names[2:]))
    assert not names[0] or mdp.state_names == (*map(str, names[:2]), "end")


def test_a_transition_matrix():
    env = Coin()
    env.transition_matrix = np.array([[[1, 0], [0.5, 0.5]], [[0, 1], [0, 1]]])
    env.reward_matrix, env.initial_state_dist, env.horizon = np.array([[1, 5], [0, 0]]), [1, 0], 3
    assert from_gymnasium(env).optimal_return() == 8.75


@pytest.mark.parametrize("name", ["FrozenLake-v1", "Blackjack-v1"])
def test_a_vector_environment_plays_as_its_members_do_alone(name):
    def episode(env, adapter, policy, seed):
        adapter.begin(policy, env.reset(seed=seed)[0])
        while not adapter.done:
            adapter.record(*env.step(adapter.action())[:4])
        return adapter.trajectory()

    envs = gymnasium.make_vec(name, 4, vectorization_mode="sync")
    spaces = envs.single_observation_space, envs.single_action_space
    options = {"horizon": 8, "reward_range": (-1, 1)}
    adapter = StepAdapter(*spaces, runs=4, seed=3, **options)
    agent = agents.UCBVI(adapter.layout, 1, runs=4)
    policy = adapter.layout.uniform_policy()
    agent.update(together := episode(envs, adapter, policy, 10))
    for run in range(4):
        alone = episode(
            gymnasium.make(name), StepAdapter(*spaces, seed=3 + run, **options), policy, 10 + run
        )
        assert all(torch.equal(a[0], b[run]) for a, b in zip(alone, together, strict=True))
    assert len(together.losses.unique(dim=0)) + len(together.states.unique(dim=0)) > 4


def test_spaces_that_start_above_zero():
    spaces = gymnasium.spaces.Discrete(3, start=7), gymnasium.spaces.Discrete(1, start=4)
    adapter = StepAdapter(*spaces, horizon=2, reward_range=(0, 1))
    adapter.begin(adapter.layout.uniform_policy(), 8)
    assert adapter.action() == 4
    with pytest.raises(ValueError, match="from 7 to 9, got 0"):
        adapter.record(0, 1, False)
    adapter.record(9, 1, False)
    adapter.record(7, 0, False)
    assert adapter.trajectory().states.tolist() == [[0, 1, 2, 0]]


def test_the_horizon_is_the_shortest_time_limit():
    limited = gymnasium.wrappers.TimeLimit
    nested, outer = (limited(gymnasium.make("FrozenLake-v1"), steps) for steps in (500, 7))
    bare = limited(type(nested.unwrapped)(), 20)
    assert [from_gymnasium(env).layout.horizon for env in (nested, bare, outer)] == [100, 20, 7]
