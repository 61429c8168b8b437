"""A wrapper is applied, or refused by name, or changes nothing."""

import copy
import random

import numpy as np
import pytest

from occupancy import from_gymnasium

gymnasium = pytest.importorskip("gymnasium")
wrappers = gymnasium.wrappers
LAKE = 0.7441902878  # over 100 steps
TEN = 10


def lake(**options):
    return gymnasium.make("FrozenLake-v1", **options)


def made(base, **members):
    return type("Mine", (base,), members)


class Scaled(gymnasium.RewardWrapper):
    def __init__(self, env, scale):
        super().__init__(env)
        self.scale = scale

    def reward(self, reward):
        return self.scale * reward


class Counted(Scaled):
    def reward(self, reward):
        self.scale += 1
        return reward / self.scale


class Doubled(gymnasium.Wrapper):
    """It says what it does in a table of its own."""

    def __init__(self, env):
        super().__init__(env)
        self.P = {
            state: {a: [(p, t, 2 * r, end) for p, t, r, end in row] for a, row in rows.items()}
            for state, rows in env.unwrapped.P.items()
        }

    def step(self, action):
        state, reward, *rest = self.env.step(action)
        return state, 2 * reward, *rest


@pytest.mark.parametrize(
    ("wrap", "factor"),
    [
        (lambda env: wrappers.TransformReward(env, lambda reward: TEN * reward), 10),
        (lambda env: wrappers.TransformReward(env, abs), 1),
        (lambda env: wrappers.ClipReward(env, 0, 0.25), 0.25),
        (lambda env: Scaled(wrappers.ClipReward(env, 0, 0.5), 3), 1.5),
        (lambda env: wrappers.ClipReward(gymnasium.Wrapper(Scaled(env, 3)), 0, 0.5), 0.5),
        (lambda env: Scaled(Doubled(env), 3), 6),
        (lambda env: wrappers.RecordEpisodeStatistics(Doubled(env)), 2),
        (lambda env: wrappers.Autoreset(wrappers.OrderEnforcing(env)), 1),
        (lambda env: made(wrappers.TimeLimit, render=lambda self: None)(env, 100), 1),
        (lambda env: wrappers.RenderCollection(lake(render_mode="ansi")), 1),
        (lambda env: made(type(env.unwrapped))(), 1),
    ],
)
def test_wrappers_that_are_applied_or_change_nothing(wrap, factor):
    assert from_gymnasium(wrap(lake()), horizon=100).optimal_return() == pytest.approx(
        factor * LAKE
    )


def test_a_changed_reward_is_not_paid_after_the_end():
    env = wrappers.TransformReward(lake(is_slippery=False), lambda reward: 10 * reward - 1)
    assert from_gymnasium(env, horizon=20).optimal_return() == 10 - 6


def _step(self, action):
    return self.env.step(0)


def _with(env, **members):
    vars(env).update(members)
    return env


def _passing_on(copied):
    return lambda env: _with(made(gymnasium.Wrapper, step=_step)(env), P=copied(env.unwrapped.P))


@pytest.mark.parametrize(
    "wrap",
    [
        wrappers.NormalizeReward,
        wrappers.FlattenObservation,
        wrappers.TimeAwareObservation,
        lambda env: wrappers.StickyAction(env, 0.25),
        lambda env: wrappers.DelayObservation(env, 1),
        lambda env: wrappers.TransformAction(env, lambda a: 3 - a, env.action_space),
        lambda env: wrappers.TransformReward(env, lambda reward: reward + random.random()),
        lambda env: wrappers.TransformReward(env, lambda reward: reward + env.unwrapped.s),
        lambda env: Counted(env, 1),
        lambda env: Counted(Doubled(env), 1),
        made(gymnasium.RewardWrapper, reward=lambda self, reward: self.unwrapped.s),
        made(gymnasium.ActionWrapper, action=lambda self, action: 0),
        made(gymnasium.ObservationWrapper, observation=lambda self, state: state // 4),
        made(gymnasium.Wrapper, step=_step),
        made(gymnasium.Wrapper, reset=lambda self, **options: (14, {})),
        lambda env: made(wrappers.TimeLimit, step=_step)(env, 5),
        lambda env: type("TimeLimit", (gymnasium.Wrapper,), {"step": _step})(env),
        lambda env: _with(gymnasium.Wrapper(env), step=lambda action: env.step(0)),
        lambda env: _with(gymnasium.Wrapper(env), _action_space=gymnasium.spaces.Discrete(2)),
        _passing_on(lambda table: table),
        _passing_on(copy.deepcopy),
        lambda env: made(type(env.unwrapped), step=_step)(),
        lambda env: made(type(env.unwrapped), reset=lambda self, **options: (14, {}))(),
    ],
)
def test_other_wrappers_are_refused_by_name(wrap):
    name = type(env := wrap(lake())).__name__
    env = wrappers.RecordEpisodeStatistics(env)
    with pytest.raises(ValueError, match=rf"^{name} .*ignore=\['{name}'\].*StepAdapter"):
        from_gymnasium(env, horizon=100)
    value = from_gymnasium(env, horizon=100, ignore=[name]).optimal_return()
    assert value == pytest.approx(LAKE * (1 + isinstance(env.env.__dict__.get("env"), Doubled)))


def test_a_wrapper_with_a_reset_states_its_start():
    env = made(Doubled, reset=lambda self, **options: (14, {}))(lake(is_slippery=False))
    with pytest.raises(ValueError, match=r"Mine has a reset.*start="):
        from_gymnasium(env, horizon=1)
    assert from_gymnasium(env, horizon=1, start=14).optimal_return() == 2
    env.initial_state_distrib = np.eye(16)[14]
    assert from_gymnasium(env, horizon=1).optimal_return() == 2


def test_mean_rewards_cannot_be_transformed():
    task = _with(gymnasium.Env(), transition_matrix=np.ones((1, 1, 1)), reward_matrix=np.ones(1))
    with pytest.raises(ValueError, match="ClipReward changes rewards"):
        from_gymnasium(wrappers.ClipReward(task, 0, 1), horizon=2, start=0)


def test_other_refusals(taxi):
    with pytest.raises(ValueError, match="ignore must list the class names"):
        from_gymnasium(lake(), ignore="TimeLimit")
    env = gymnasium.make(taxi)
    env.unwrapped.fickle_passenger = True
    with pytest.raises(ValueError, match="fickle_passenger=False"):
        from_gymnasium(env)
