"""A tensor or an array of one element counts as its number, wherever a number goes."""

import inspect

import numpy as np
import pytest
import torch
from learning_cases import AGENTS

import agents
import occupancy
from occupancy import adversaries, environments

pytestmark = pytest.mark.filterwarnings("ignore:the confidence set")

MDP = environments.riverswim(states=3, horizon=3)
FORMS = [
    torch.tensor,
    lambda number: torch.tensor([number]),
    lambda number: torch.tensor([[number]]),
    lambda number: np.array([number]),
    lambda number: np.float32(number) if isinstance(number, float) else np.int32(number),
]
# Each is exact in float32.
SPECIAL = {"epoch_growth": 1.5, "window_growth": 2.0, "min_weight": 0.125, "budget": 4.0}
SPECIAL |= {"gap": 0.25, "episodes": 4, "run": 0, "outcome": None, "sharpness": 2.0}


def numbers_of(function):
    for name, parameter in inspect.signature(function).parameters.items():
        kind = str(parameter.annotation)
        if "Callable" in kind or "Iterable" in kind or "tuple" in kind:
            continue
        if "float" in kind or "int" in kind.replace("interval", ""):
            number = SPECIAL.get(name, 0.5 if "float" in kind else 2)
            yield from [(name, number)] * (number is not None)


def every(functions):
    """An argument is slow after the first function that has it."""
    cases, seen = [], set()
    for function in functions:
        for name, number in numbers_of(function):
            marks, label = [pytest.mark.slow] * (name in seen), f"{function.__name__}-{name}"
            cases.append(pytest.param(function, name, number, marks=marks, id=label))
            seen.add(name)
    return pytest.mark.parametrize(("function", "name", "number"), cases)


def require_same(outcome, number):
    expected = outcome(number)
    for form in FORMS:
        assert outcome(form(number)) == expected


@every([*AGENTS.values(), agents.ConfidenceSet, agents.AmortizedBonus])
def test_agents(function, name, number):
    takes = inspect.signature(function).parameters

    def outcome(value):
        known = {"episodes": 4, "kernel": MDP.kernel, "corruption": 1.0}
        agent = function(
            MDP.layout, **{k: v for k, v in known.items() if k in takes} | {name: value}
        )
        for episode in range(2 * hasattr(agent, "update")):
            agent.update(occupancy.play(MDP, agent.policy(), episode))
        state = agent.state_dict()
        plain = {k: repr(v) for k, v in vars(agent).items() if k[0] != "_" and k != "layout"}
        return repr([table.tolist() for table in state.values()]), state._metadata, plain

    require_same(outcome, number)


@every(
    [getattr(environments, name) for name in ("decoy", "riverswim", "six_arms", "gridworld")]
    + [environments.deep_sea, environments.combination_lock, environments.garnet]
)
def test_environments(function, name, number):
    def outcome(value):
        mdp = function(**{name: value})
        return mdp.kernel.tolist(), mdp.loss.tolist(), repr(mdp.grid)

    require_same(outcome, number)


_BY_HAND = ("Schedule", "ReactiveSchedule", "View", "Replay", "FromFile")


@every([getattr(adversaries, name) for name in adversaries.__all__ if name not in _BY_HAND])
def test_adversaries(function, name, number):
    def outcome(value):
        made = function(**{name: value})
        adversary = made if hasattr(made, "schedule") else adversaries.Adversary(losses=made)
        schedule = adversary.schedule(
            MDP, type(value)(12) if np.isscalar(value) else value * 0 + 12
        )
        return repr(made), schedule.kernels.tolist(), schedule.losses.tolist()

    require_same(outcome, number)


def test_a_run_and_its_replay(tmp_path):
    def outcome(two):
        agent = agents.UCBVI(MDP.layout, 4)
        agent.restart(torch.tensor([True]), two * 2)
        times = {"checkpoint_seconds": two, "comparator_seconds": two}
        chaser = adversaries.Chaser(patterns=1)
        result = occupancy.run(
            MDP, agent, two, adversary=chaser, seed=two, folder=tmp_path, **times
        )
        schedule = result.frozen(two - 2).schedule(MDP, two)
        trajectory = occupancy.play(schedule, agent.policy() * 0 + 0.5, two - 1, seed=two)
        return (
            result.summary,
            trajectory.states.tolist(),
            schedule.indices(two - 1, two)[1].tolist(),
        )

    require_same(outcome, 2)


def test_gymnasium_and_the_adapter():
    def outcome(two):
        mdp = environments.gymnasium_task("FrozenLake-v1", horizon=two, start=two * 7)
        adapter = environments.StepAdapter(two, two, horizon=two, reward_range=(0, two), seed=two)
        adapter.begin(adapter.layout.uniform_policy(), two - 1)
        adapter.record(two - 1, two, False)
        adapter.record(two - 1, two / 2, True)
        return mdp.optimal_return(), [field.tolist() for field in adapter.trajectory()]

    require_same(outcome, 2)


def test_a_gradient_that_cannot_be_given_is_refused():
    half = torch.tensor(0.5, requires_grad=True)
    for build in (
        lambda: adversaries.Chaser(strength=half),
        lambda: environments.gridworld(slip=half),
        lambda: agents.Corral(MDP.layout, 4, guesses=half[None]),
        lambda: agents.RobustOMD(MDP.layout, 4, delta=half, differentiable=True),
        lambda: agents.OREPS(MDP.layout, 4, kernel=MDP.kernel * 2 * half, differentiable=True),
        lambda: agents.Stabilise(MDP.layout, 4, differentiable=True).announce(half),
        lambda: agents.GapFTRL(
            MDP.layout, 4, regularizer=occupancy.Entropy(half), differentiable=True
        ),
    ):
        with pytest.raises(ValueError, match="no gradient"):
            build()
