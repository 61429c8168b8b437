"""`occupancy.run`: the accounts, checkpoints, and whose folder is whose."""

import itertools
import json
import pickle
import subprocess
import sys
import tracemalloc

import numpy as np
import pytest
import torch
from own_agents import Hedge, Plain

import agents
import occupancy
from occupancy.adversaries import Adversary, Drift, Front, Schedule, SwitchingLosses
from occupancy.environments import decoy, garnet
from occupancy.experiment import _loop
from occupancy.experiment._ledger import recorded_episodes
from occupancy.experiment._summary import in_words
from occupancy.experiment.report._plots import Plot

pytestmark = pytest.mark.usefixtures("no_plots")
MDP = decoy()


class Failing(Hedge):
    """Raises once it has played `Failing.until` episodes."""

    until = None

    def update(self, trajectory):
        if self.played == Failing.until:
            raise RuntimeError("stop")
        super().update(trajectory)


def run_in(folder, *, until=None, agent=Failing, **options):
    Failing.until = until
    return occupancy.run(MDP, agent(MDP.layout, 2), 60, folder=folder, **options)


@pytest.fixture
def unfinished(tmp_path):
    with pytest.raises(RuntimeError, match="stop"):
        run_in(tmp_path / "run", until=10, checkpoint_seconds=0)
    return tmp_path / "run"


def assert_same(result, other):
    assert result.summary == other.summary
    assert torch.equal(result.policy, other.policy)
    assert result.measures.keys() == other.measures.keys()
    assert all(torch.equal(values, other.measures[key]) for key, values in result.measures.items())


def test_regret_matches_a_users_own_loop_and_brute_force():
    mdp, episodes = decoy(width=2), 50
    layout, schedule = mdp.layout, Front(episodes=12, losses=SwitchingLosses()).schedule(mdp, 50)
    result = occupancy.run(mdp, Hedge(layout, 2, 0.2), episodes, adversary=schedule, seed=3)

    choices = torch.tensor(list(itertools.product(range(2), repeat=6))).reshape(-1, 3, 2)
    fixed = torch.nn.functional.one_hot(choices).double()
    agent, own, of_fixed, of_uniform = Hedge(layout, 2, 0.2), [], [], []
    for episode, (k, j) in enumerate(zip(*schedule.indices(0, episodes), strict=True)):
        for policy, losses in (
            (agent.policy(), own),
            (fixed, of_fixed),
            (layout.uniform_policy()[None], of_uniform),
        ):
            q = occupancy.occupancy_measure(layout, schedule.kernels[k, 0], policy)
            losses.append((q * schedule.losses[j, 0]).sum((1, 2, 3)))
        agent.update(occupancy.play(schedule, agent.policy(), episode, seed=3))
    own, of_fixed, of_uniform = map(torch.stack, (own, of_fixed, of_uniform))
    best = of_fixed[:, of_fixed.sum(0).argmin(), None]

    assert result.episodes.tolist() == list(range(1, 51))
    assert torch.equal(result.policy, agent.policy() * layout.available)
    for name, terms in {
        "regret": own - best,
        "regret_upper": own - best,
        "cumulative_loss": own,
        "dynamic_regret": own - of_fixed.amin(1, True),
        "uniform_regret": (of_uniform - best).expand(-1, 2),
    }.items():
        torch.testing.assert_close(result.measures[name], terms.cumsum(0), rtol=0, atol=1e-12)
    assert result.summary["regret"]["per_seed"] == result.regret.tolist()


def test_a_range_holds_the_true_regret():
    mdp, random = garnet(states=5, horizon=5), torch.Generator().manual_seed(0)
    kernels = (
        torch.rand(6, *mdp.layout.triple_shape, generator=random).pow(8) * mdp.layout.triples()
    )
    schedule = Schedule(
        mdp.layout,
        kernels / kernels.sum(-1, True),
        mdp.loss[None],
        episodes=60,
        kernel_index=lambda episode: episode % 6,
    )
    rough, exact = (
        occupancy.run(mdp, Plain(mdp.layout, 1), 60, adversary=schedule, comparator_seconds=seconds)
        for seconds in (0, 300)
    )
    assert exact.summary["comparator"]["exact"] and not rough.summary["comparator"]["exact"]
    assert rough.regret - 1e-9 <= exact.regret < rough.measures["regret_upper"][-1]

    assert " to " in in_words(rough.summary).splitlines()[1]


def test_results_depend_on_neither_batch_nor_blocks(monkeypatch):
    def regret(runs, seed):
        mdp = garnet(per_seed=True, runs=runs, seed=seed)
        result = occupancy.run(mdp, Hedge(mdp.layout, runs), 300, adversary=Front(), seed=seed)
        return result.measures["regret"]

    batch = regret(3, seed=4)
    monkeypatch.setattr(_loop, "_STEPS_PER_BLOCK", 28)
    assert torch.equal(batch[:, 2:], regret(1, seed=6))


def test_memory_does_not_grow_with_episodes(monkeypatch):
    monkeypatch.setattr("occupancy.adversaries._schedule._BLOCK", 1024)  # up to which it does grow

    def peak(episodes):
        schedule = Front().schedule(MDP, episodes)
        tracemalloc.start()
        occupancy.run(MDP, Plain(MDP.layout, 1), episodes, adversary=schedule)
        size = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return size

    peak(10)
    assert peak(15_000) < peak(3_000) + 8 * 12_000 / 2


@pytest.mark.parametrize("episodes", [1, 7, 999, 10**9])
def test_recorded_episodes_cover_both_axes(episodes):
    recorded = recorded_episodes(episodes)
    assert (recorded[0], recorded[-1]) == (1, episodes) and len(recorded) <= 320
    assert (np.diff(recorded) <= np.minimum(episodes / 200 + 1, recorded[:-1] / 5 + 2)).all()


def test_an_agent_may_learn_by_gradients_and_keep_its_trajectories():
    class Gradient:
        def __init__(self):
            self.scores, self.seen = torch.zeros(1, 3, 3, 2, requires_grad=True), []

        def policy(self):
            return self.scores.softmax(-1)

        def update(self, trajectory):
            self.seen.append((trajectory.states, trajectory.states.clone()))
            self.policy()[0, 0, 0, 1].backward()
            self.scores.data -= self.scores.grad

    agent = Gradient()
    result = occupancy.run(MDP, agent, 700)
    assert result.regret < 0.6 * result.summary["uniform_regret"]
    assert all(torch.equal(kept, copy) for kept, copy in agent.seen)


def test_a_set_that_never_shrank_is_warned_of():
    agent = agents.RobustOMD(MDP.layout, episodes=30, preset="paper")
    with pytest.warns(UserWarning, match="never shrank"):
        result = occupancy.run(MDP, agent, 30)
    assert result.summary["preset"] == "paper" and result.summary["solver"]["solves"] >= 29
    assert result.measures["kernel_in_set"].all()


def test_a_set_that_misses_the_true_kernel_is_recorded():
    agent = agents.RobustOMD(MDP.layout, episodes=400, corruption=0.0)
    result = occupancy.run(MDP, agent, 400, adversary=Front(episodes=200))
    assert result.measures["kernel_in_set"][[0, -1], 0].tolist() == [1, 0]
    assert not result.summary["warnings"]


def test_a_run_resumes_and_a_finished_one_is_read_back(unfinished):
    unbroken = run_in(None)
    assert_same(run_in(unfinished, until=5), unbroken)  # from episode 0 it would fail
    assert not list(unfinished.glob("checkpoint*"))
    assert_same(run_in(unfinished, until=0), unbroken)


def test_another_run_is_refused_unless_overwritten(unfinished):
    before = {path.name: path.read_bytes() for path in unfinished.iterdir()}
    with pytest.raises(ValueError, match="seed was 0 and is now 1"):
        run_in(unfinished, seed=1)
    with pytest.raises(ValueError, match=r"agent\.rate was 0\.02 and is now 0\.5"):
        run_in(unfinished, agent=lambda layout, runs: Failing(layout, runs, 0.5))
    assert before == {path.name: path.read_bytes() for path in unfinished.iterdir()}
    (unfinished / "notes.txt").write_text("mine")
    assert_same(run_in(unfinished, seed=1, overwrite=True), run_in(None, seed=1))
    assert (unfinished / "notes.txt").read_text() == "mine"


def test_an_adversary_that_shows_other_losses_makes_another_run(unfinished):
    means = Adversary(bernoulli=False)
    for _ in ("unfinished", "finished"):
        with pytest.raises(ValueError, match="bernoulli was True and is now False"):
            run_in(unfinished, adversary=means)
        run_in(unfinished)
    assert_same(run_in(unfinished, adversary=means, overwrite=True), run_in(None, adversary=means))


@pytest.mark.parametrize("name", ["seed", "regret", "clean_regret", "reference_regret"])
def test_a_diagnostic_cannot_take_the_place_of_a_measure(name):
    agent = Plain(MDP.layout, 1)
    agent.diagnostics = lambda: {name: 0.0}
    with pytest.raises(ValueError, match=f"cannot be called '{name}'"):
        occupancy.run(MDP, agent, 2)


def test_files_of_unknown_origin_are_left_alone(tmp_path):
    (tmp_path / "summary.json").write_text("{}")
    with pytest.raises(ValueError, match="unknown run"):
        run_in(tmp_path)
    assert [path.name for path in tmp_path.iterdir()] == ["summary.json"]


@pytest.mark.parametrize("damage", ["cut", "flipped", "empty"])
def test_a_damaged_checkpoint_is_named(unfinished, damage):
    path = unfinished / "checkpoint.pt"
    data = bytearray(path.read_bytes())
    data[data.index(np.float64(-1e9).tobytes())] ^= 1  # within the agent's scores
    path.write_bytes({"cut": path.read_bytes()[:-200], "flipped": data, "empty": b""}[damage])
    with pytest.raises(ValueError, match=r"checkpoint\.pt is damaged"):
        run_in(unfinished)


def test_a_checkpoint_runs_no_code_and_has_a_version(unfinished):
    marker, path = unfinished / "marker", unfinished / "checkpoint.pt"
    state = torch.load(path, weights_only=True)

    class Touch:
        def __reduce__(self):
            return marker.touch, ()

    torch.save({**state, "agent": Touch()}, path, pickle_module=pickle)
    with pytest.raises(ValueError, match="damaged"):
        run_in(unfinished)
    assert not marker.exists()
    torch.save({**state, "format_version": 3}, path)
    with pytest.raises(ValueError, match="format version 3"):
        run_in(unfinished)


def test_state_outside_the_state_dict_is_caught(tmp_path):
    class Forgetful(Failing):
        def state_dict(self):
            return {}

        def load_state_dict(self, state):
            pass

    with pytest.raises(RuntimeError):
        run_in(tmp_path, until=10, agent=Forgetful, checkpoint_seconds=0)
    with pytest.raises(ValueError, match="leaves some of its state out"):
        run_in(tmp_path, agent=Forgetful)


def test_a_bad_policy_names_its_episode():
    class Worsening(Hedge):
        def policy(self):
            return super().policy() * (1 + (self.played > 3))

    with pytest.raises(ValueError, match="does not sum to 1") as error:
        occupancy.run(MDP, Worsening(MDP.layout, 1), 10)
    assert error.value.__notes__ == ["(in episode 5)"]


@pytest.mark.slow
def test_running_loads_no_heavy_library():
    script = """
import json, sys, agents, occupancy
mdp = occupancy.environments.decoy()
occupancy.run(mdp, agents.Uniform(mdp.layout, 3), 3)
print(json.dumps(list(sys.modules)))
"""
    loaded = json.loads(subprocess.check_output([sys.executable, "-c", script]))
    assert not {"hydra", "matplotlib", "pandas", "cvxpy", "gymnasium"} & set(loaded)


def test_a_wrapper_that_cannot_be_saved_plays_without_checkpoints(tmp_path):
    class Base(Plain):
        def __init__(self, layout, episodes, corruption, runs):
            super().__init__(layout, runs)

        def update(self, trajectory, active=None):
            pass

        def restart(self, mask, episodes=None):
            pass

    agent = agents.Stabilise(MDP.layout, 5, base=Base, runs=2)
    result = occupancy.run(MDP, agent, 5, folder=tmp_path, checkpoint_seconds=0)
    assert result.regret.tolist() == pytest.approx([result.summary["uniform_regret"]] * 2)
    assert "no checkpoints, as the base agent Base" in (tmp_path / "occupancy.log").read_text()


def test_the_plot_of_a_run_shows_both_regrets_as_ranges(tmp_path, monkeypatch):
    plots = []
    monkeypatch.setattr(Plot, "save", lambda plot, path: plots.append(plot))
    mdp, drift = garnet(), Drift(kernel="random")
    agent = Plain(mdp.layout, 1)
    occupancy.run(mdp, agent, 64, adversary=drift, comparator_seconds=0, folder=tmp_path)
    own, uniform = (curve.upper - curve.values for curve in plots[0].curves)
    assert own[-1] > 0 and np.allclose(uniform, own)
