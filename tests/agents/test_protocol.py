"""Every agent as a torch module, and the conformance suite itself."""

import copy
import functools
import inspect
import io
import math
import random

import numpy as np
import pytest
import torch
import yaml
from learning_cases import ThroughTheProtocol, episodes_of, random_mdp, train
from places import CONF

import agents
from occupancy import MDP, Layout, LogBarrier, Trajectory
from occupancy.environments import riverswim

SMALL = random_mdp(40)
LAYOUT = SMALL.layout
NARROW = {"preset": "paper", "width_scale": 0.001, "corruption": 7.0}
AGENTS = {
    "uniform": (agents.Uniform, {}),
    "robust_omd": (agents.RobustOMD, {"corruption": 5.0, "width_scale": 0.3}),
    "robust_omd paper": (agents.RobustOMD, NARROW),
    "windowed_omd": (agents.WindowedOMD, {"first_window": 3, "width_scale": 0.3}),
    "gap_ftrl": (agents.GapFTRL, {"corruption": 5.0, "width_scale": 0.3}),
    "stabilise": (agents.Stabilise, {"corruption": 5.0, "first_phase": 3}),
    "corral": (agents.Corral, {"first_phase": 2, "master_rate": 0.3}),
    "corral paper": (agents.Corral, {"preset": "paper", "base": ThroughTheProtocol}),
}


def builder(name):
    agent, options = AGENTS[name]
    return functools.partial(agent, **options)


@pytest.mark.parametrize("name", AGENTS)
def test_conformance(name):
    assert len(agents.check_agent(builder(name), episodes=20, tolerance=0)) == 14


class Leaky(agents.RobustOMD):
    def policy(self):
        return self._held_tables()["iterate.policy"]


class Noisy(agents.RobustOMD):
    def update(self, trajectory, active=None):
        random.random()
        super().update(trajectory, active)


class Eager(agents.RobustOMD):
    def update(self, trajectory, active=None):
        super().update(trajectory)


class Forgiving(agents.RobustOMD):
    def update(self, trajectory, active=None):
        super().update(trajectory._replace(losses=trajectory.losses.clamp(0, 1)), active)


class Secretive(agents.RobustOMD):
    count = 0

    def update(self, trajectory, active=None):
        self.count += 1
        super().update(trajectory._replace(losses=trajectory.losses / self.count), active)


class Gossiping(agents.RobustOMD):
    def update(self, trajectory, active=None):
        shared = trajectory.losses.mean(0).expand_as(trajectory.losses)
        super().update(trajectory._replace(losses=shared), active)


class Stubborn(agents.RobustOMD):
    def restart(self, active, episodes):
        pass


@pytest.mark.parametrize(
    ("agent", "check"),
    [
        (Leaky, "ownership"),
        (Noisy, "generators"),
        (Eager, "active"),
        (Forgiving, "bad_trajectories"),
        (Secretive, "state_dict"),
        (Gossiping, "batch"),
        (Stubborn, "restart"),
    ],
)
def test_the_suite_names_a_planted_fault(agent, check):
    with pytest.raises(AssertionError, match=f"  {check}: "):
        agents.check_agent(agent, episodes=6)


def test_a_check_can_be_skipped():
    assert "restart" not in agents.check_agent(Stubborn, episodes=4, skip=["restart"])
    with pytest.raises(ValueError, match="no check 'speed'"):
        agents.check_agent(Stubborn, skip=["speed"])


@pytest.mark.parametrize("name", ["robust_omd", "windowed_omd", "gap_ftrl", "corral"])
def test_a_second_device_continues_the_run(name, second_device):
    mdp = random_mdp(41, (1, 2, 1))
    here, there = (train(builder(name)(mdp.layout, 20, runs=2), mdp, 4) for _ in range(2))
    there.to(second_device)
    for t, (_, trajectory) in enumerate(episodes_of(here, mdp, 2, seed=1)):
        active = torch.tensor([True, False]) if t else None
        here.update(trajectory, active)
        there.update(Trajectory(*(field.to(second_device) for field in trajectory)), active)
    for agent in (here, there):
        agent.restart(torch.tensor([False, True]), 10)
    assert there.policy().device.type == second_device.type
    torch.testing.assert_close(there.policy().cpu(), here.policy(), rtol=0, atol=1e-7)
    numbers = {key: value.cpu() for key, value in there.diagnostics().items()}
    torch.testing.assert_close(numbers, here.diagnostics(), rtol=0, atol=1e-7)
    assert torch.equal(there.covers(mdp.kernel).cpu(), here.covers(mdp.kernel))


@pytest.mark.parametrize("name", ["robust_omd", "gap_ftrl", "corral"])
def test_a_seeds_run_is_the_same_to_the_bit_in_a_large_batch(name):
    mdp = riverswim(states=4, horizon=9)
    many, one = builder(name)(mdp.layout, 300, runs=19), builder(name)(mdp.layout, 300, seed=17)
    for _, trajectory in episodes_of(many, mdp, 300 if name == "corral" else 60):
        many.update(trajectory)
        one.update(Trajectory(*(field[17:18] for field in trajectory)))
    assert torch.equal(many.policy()[17], one.policy()[0])


@pytest.mark.parametrize("name", ["robust_omd", "windowed_omd", "gap_ftrl", "corral"])
@pytest.mark.parametrize(("widths", "actions"), [((1, 1), 3), ((1, 2, 1), 1), ((1, 1, 1), 2)])
@pytest.mark.parametrize("preset", ["paper", "practical"])
def test_degenerate_layouts_and_a_single_episode(name, widths, actions, preset):
    mdp = random_mdp(42, widths, actions)
    for episodes in (1, 2, 12):
        agent = train(AGENTS[name][0](mdp.layout, episodes, preset=preset), mdp, episodes)
        rows = agent.policy().sum(-1)[0]
        torch.testing.assert_close(rows, mdp.layout.available.any(-1).double())


def test_the_state_brings_its_corruption_and_its_bonus():
    told = train(agents.RobustOMD(LAYOUT, 40, corruption=60.0), SMALL, 10)
    fresh = agents.RobustOMD(LAYOUT, 40)
    fresh.load_state_dict(told.state_dict())
    assert torch.equal(train(fresh, SMALL, 10).policy(), train(told, SMALL, 10).policy())


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (lambda: agents.RobustOMD(Layout((1, 3, 2, 1), 2), 9), r"layout.widths is \[1, 3, 2, 1\]"),
        (lambda: agents.RobustOMD(Layout((1, 2, 3, 1), 4), 9), "layout.actions is 4, not 2"),
        (lambda: agents.RobustOMD(LAYOUT, 9, runs=2), "2 runs, but this agent has 1"),
        (lambda: agents.RobustOMD(LAYOUT, 9, preset="paper"), "preset paper, but"),
        (lambda: agents.WindowedOMD(LAYOUT, 9), "of WindowedOMD"),
        (lambda: torch.nn.Linear(1, 1), "no format_version"),
    ],
)
def test_a_foreign_state_is_refused_by_name(other, message):
    with pytest.raises(ValueError, match=message):
        agents.RobustOMD(LAYOUT, 9).load_state_dict(other().state_dict())


def test_a_later_format_or_a_missing_entry_is_refused_inside_a_users_module():
    holder = torch.nn.ModuleDict({"learner": train(agents.Corral(LAYOUT, 9), SMALL, 5)})
    state, before = holder.state_dict(), holder.learner.policy()
    holder.load_state_dict(state)
    with pytest.raises(ValueError, match="format_version is 3, not 2"):
        holder.load_state_dict({**state, "learner.format_version": torch.tensor(3)})
    blank = {f"learner.{k}": v for k, v in agents.Corral(LAYOUT, 9).state_dict().items()}
    del blank["learner.master.rho"]
    with pytest.raises(ValueError, match=r"lacks master\.rho"):
        holder.load_state_dict(blank)
    with pytest.raises(ValueError, match="wraps GapFTRL"):
        holder.learner.load_state_dict(agents.Corral(LAYOUT, 9, base=agents.GapFTRL).state_dict())
    assert torch.equal(holder.learner.policy(), before)


@pytest.mark.filterwarnings("ignore:trajectory.losses requires grad")
def test_trajectories_in_other_forms_and_modes_give_the_same_run():
    halves = MDP(LAYOUT, SMALL.kernel, (4 * SMALL.loss).round() / 4)
    plain = agents.RobustOMD(LAYOUT, 9, runs=2)
    with torch.inference_mode():
        other = agents.RobustOMD(LAYOUT, 9, runs=2)
    forms = [
        lambda s, a, loss: (s.int(), a.to(torch.uint8), loss.float()),
        lambda s, a, loss: (s.T.contiguous().T, a, loss.clone().requires_grad_()),
        lambda s, a, loss: (s.tolist(), a.numpy(), loss.tolist()),
    ]
    for t, (_, trajectory) in enumerate(episodes_of(plain, halves, 9)):
        plain.update(trajectory)
        with torch.inference_mode(t % 2 == 0):
            other.update(Trajectory(*forms[t % 3](*trajectory)))
    assert torch.equal(plain.policy(), other.policy())


def test_an_error_names_the_run_and_step_and_inactive_runs_may_hold_anything():
    agent = agents.RobustOMD(LAYOUT, 9, runs=3)
    _, trajectory = next(episodes_of(agent, SMALL, 1))
    trajectory.losses[2, 1], trajectory.states[0] = math.nan, -7
    with pytest.raises(ValueError, match=r"trajectory.losses\[2, 1\] is nan"):
        agent.update(trajectory, torch.tensor([False, True, True]))
    with pytest.raises(ValueError, match="active must be a bool mask"):
        agent.update(trajectory, torch.tensor([0, 1, 0]))
    with pytest.raises(ValueError, match="must be integers"):
        agent.update(trajectory._replace(actions=trajectory.actions.double()))
    agent.update(trajectory, np.array([False, True, False]))
    assert agent.solver_counts()["solves"].tolist() == [0, 1, 0]


@pytest.mark.parametrize("agent", [agents.RobustOMD, agents.GapFTRL, agents.Stabilise])
@pytest.mark.parametrize(
    "bad",
    [
        {"episodes": 0},
        {"runs": 0},
        {"seed": -1},
        {"corruption": -1.0},
        {"corruption": math.nan},
        {"corruption": torch.tensor([1.0, 2.0])},
        {"preset": "fast"},
        {"learning_rate": 0},
        {"regularizer": "ridge"},
        {"regularizer": LogBarrier(torch.ones(7))},
        {"interval": "hoeffding"},
        {"width_scale": 0},
        {"delta": 2},
        {"epoch_growth": 0.5},
        {"pool": "no"},
        {"bonus_scale": -1},
        {"layout": SMALL},
    ],
    ids=lambda bad: next(iter(bad)),
)
def test_a_bad_argument_is_named(agent, bad):
    with pytest.raises(ValueError, match=next(iter(bad))):
        agent(**{"layout": LAYOUT, "episodes": 9, **bad})


@pytest.mark.parametrize("table", [list, np.array, torch.tensor])
def test_a_scale_is_one_number_for_all_runs(table):
    with pytest.raises(ValueError, match=r"width_scale must be one number, got shape \[2\]"):
        agents.RobustOMD(LAYOUT, 9, runs=2, width_scale=table([0.1, 0.2]))


def test_too_many_learners_are_refused_before_any_is_built():
    with pytest.raises(ValueError, match="GB of memory"):
        agents.Corral(Layout((1, *[60] * 99, 1), 5), 10**6, preset="paper", runs=16)


@pytest.mark.parametrize("name", [name for name in AGENTS if " " not in name])
def test_a_config_lists_every_argument_with_its_default(name):
    config = yaml.safe_load((CONF / f"agent/{name}.yaml").read_text())
    agent = AGENTS[name][0]
    assert config.pop("_target_") == f"agents.{agent.__name__}"
    own = inspect.signature(agent).parameters
    names = set(own)
    if "options" in own:
        for inner in (agents.Stabilise, agents.RobustOMD):
            names |= set(inspect.signature(inner).parameters) - {"corruption"}
    if agent is agents.GapFTRL:
        names -= {"max_learning_rate", "lump"}  # there they can do nothing of their own
    assert set(config) == names - {
        "layout",
        "episodes",
        "runs",
        "seed",
        "differentiable",
        "options",
    }
    for key in config.keys() - {"corruption", "base"}:
        assert config[key] == (own[key].default if key in own else None)


def test_gap_ftrl_takes_every_argument_of_robust_omd():
    parameters = inspect.signature(agents.RobustOMD).parameters.values()
    defaults = {p.name: p.default for p in parameters if p.kind is p.KEYWORD_ONLY}
    capped = agents.GapFTRL(LAYOUT, 9, **defaults | {"max_learning_rate": 0.25})
    given = agents.GapFTRL(LAYOUT, 9, learning_rate=0.25)
    assert torch.equal(train(capped, SMALL, 9).policy(), train(given, SMALL, 9).policy())


@pytest.mark.parametrize(
    ("agent", "other", "message"),
    [
        (agents.RobustOMD, {"episodes": 10}, "episodes is 9, not 10"),
        (agents.RobustOMD, {"width_scale": 0.5}, "width_scale is 1, not 0.5"),
        (agents.RobustOMD, {"interval": "bernstein"}, "is kl, not bernstein"),
        (agents.GapFTRL, {"regularizer": "entropy"}, "regularizer"),
        (agents.Corral, {"delta": 0.5}, "delta is 0.05, not 0.5"),
        (agents.UCBVI, {"noise_scale": 1}, "noise_scale"),
    ],
)
def test_a_state_made_under_other_options_is_refused(agent, other, message):
    file = io.BytesIO()
    torch.save(train(agent(LAYOUT, 9), SMALL, 5).state_dict(), file)
    file.seek(0)
    fresh = agent(LAYOUT, **{"episodes": 9, **other})
    before = fresh.policy()
    with pytest.raises(ValueError, match=message):
        fresh.load_state_dict(torch.load(file, weights_only=True))
    assert torch.equal(fresh.policy(), before)


@pytest.mark.parametrize("name", ["robust_omd", "gap_ftrl", "corral"])
def test_a_copy_made_in_inference_mode_learns_outside_it(name):
    agent = train(builder(name)(LAYOUT, 20), SMALL, 5)
    with torch.inference_mode():
        copied = copy.deepcopy(agent)
    assert torch.equal(train(copied, SMALL, 15).policy(), train(agent, SMALL, 15).policy())


@pytest.mark.parametrize("agent", [agents.RobustOMD, agents.Stabilise, agents.Corral])
def test_methods_take_arrays_and_name_what_is_no_table(agent):
    agent = agent(LAYOUT, 9, runs=2, seed=2**62)
    _, good = next(episodes_of(agent, SMALL, 1))
    agent.restart([True, False], np.array([20, 30]))
    assert agent.episodes.tolist() == [20, 9]
    assert agent.covers(SMALL.kernel.numpy()).tolist() == [True, True]
    for message, method, arguments in [
        ("active must be", agent.restart, (None, 9)),
        ("trajectory.states must be", agent.update, (good._replace(states=None),)),
        ("trajectory.actions must be", agent.update, (good._replace(actions=[[0, 1], [0]]),)),
        ("trajectory.losses must be", agent.update, (good._replace(losses=good.losses + 1j),)),
        ("kernel must have shape", agent.covers, (SMALL.kernel.expand(3, -1, -1, -1, -1),)),
    ]:
        with pytest.raises(ValueError, match=message):
            method(*arguments)


@pytest.mark.parametrize(
    ("agent", "size"),
    [(agents.Uniform, "runs"), (agents.Corral, "runs"), (agents.Stabilise, "levels")],
)
def test_a_huge_batch_is_refused_before_its_counters_are_made(agent, size):
    with pytest.raises(ValueError, match="GB of memory"):
        agent(LAYOUT, 9, **{size: 10**14})


def test_a_base_that_ignores_its_runs_is_refused_by_name():
    def base(layout, episodes, corruption, runs):
        return ThroughTheProtocol(layout, episodes)

    with pytest.raises(ValueError, match="but its policy is for 1"):
        agents.Stabilise(LAYOUT, 9, base=base)
