"""The shipped experiments: each of their jobs composes, and each variant and scenario runs."""

import math
import re
from pathlib import Path

import numpy as np
import pytest
from omegaconf import OmegaConf
from places import ROOT

import agents
import occupancy
from benchmarks import tuning
from occupancy.adversaries import ReactiveSchedule, Schedule
from occupancy.environments import garnet
from occupancy.experiment.command import _job
from occupancy.experiment.command._config import build
from occupancy.experiment.report._command import main as report

EXPERIMENTS = {path.stem: OmegaConf.load(path) for path in ROOT.glob("conf/experiment/*.yaml")}
TUNED = OmegaConf.load(ROOT / "conf/tuned/agents.yaml").variants
MAKEFILE = (ROOT / "Makefile").read_text()
FEWEST_SEEDS = {"demo": 8, "comparison": 8, "long": 4, "worst": 4}  # the others have 16
SHORT = ("seeds=2", "comparator_seconds=0", "progress=false")


def axes(name):
    listed = EXPERIMENTS[name].hydra.sweeper.params
    return {key: str(values).split(",") for key, values in listed.items()}


def test_make_study_runs_every_study_and_the_results_name_it():
    listed = re.search(r"^STUDIES = (.*)", (ROOT / "Makefile").read_text(), re.MULTILINE)[1].split()
    assert set(listed) == EXPERIMENTS.keys() - {"demo"}
    results = (ROOT / "docs/results.md").read_text()
    assert all(f"make study-{name}" in results for name in listed)
    shown = set(re.findall(r"\]\(figures/(.*?)\)", results))
    assert shown and shown <= {path.name for path in ROOT.glob("docs/figures/*")}


@pytest.mark.parametrize("name", sorted(EXPERIMENTS))
def test_every_named_list_is_swept(name):
    more = "".join(re.findall(rf"^MORE_{name} = (?:.*\\\n)*.*", MAKEFILE, re.MULTILINE))
    added = {word for listed in re.findall(r"scenario=(\S+)", more) for word in listed.split(",")}
    swept = [*axes(name).get("scenario", []), *added]
    assert sorted(swept) == sorted(EXPERIMENTS[name].get("scenarios", []))
    if {"/tuned": "agents"} not in EXPERIMENTS[name].get("defaults", []):
        assert sorted(axes(name).get("variant", [])) == sorted(
            EXPERIMENTS[name].get("variants", [])
        )


def test_every_agent_is_tuned_and_compared():
    assert axes("comparison")["variant"] == [name for name in TUNED if "uc_o_reps" not in name]
    assert re.search("scenario=full .*uc_o_reps", MAKEFILE)
    assert {path.stem for path in ROOT.glob("conf/agent/*.yaml")} == {
        *tuning.LEARNERS,
        "uniform",
    } - {"uob_reps_told", "restarted_q"}
    assert set(TUNED) == {
        "uniform",
        *tuning.LEARNERS,
        *(f"{name}_tuned" for name in tuning.LEARNERS),
    }


def test_no_scenario_cuts_its_seeds_below_two():
    for experiment in EXPERIMENTS.values():
        assert min(map(int, re.findall(r"\bseeds=(\d+)", str(experiment))), default=2) >= 2


def test_a_trials_score_is_its_share_of_uniform_plays_regret(monkeypatch):
    monkeypatch.setattr(tuning, "SCENARIOS", ["env=garnet env.instance=11 episodes=300"])
    mdp = garnet(instance=11)
    agent = agents.UCBVI(mdp.layout, 300, noise_scale=0.1, runs=2)
    summary = occupancy.run(mdp, agent, 300, seed=1000).summary
    share = summary["regret"]["mean"] / summary["uniform_regret"]
    scores = tuning.scores("agent=ucbvi", range(1000, 1002), {"agent.noise_scale": 0.1})
    assert scores.mean() == pytest.approx(share)
    drawn = tuning.trials({"x": (1e3, 1e7)}, 4)
    assert sorted(int(math.log10(trial["x"])) for trial in drawn) == [3, 4, 5, 6]


@pytest.mark.parametrize(("preset", "is_kept"), [(1.0, True), (30.0, False)])
def test_tuning_narrows_down_and_keeps_a_preset_that_only_luck_has_beaten(preset, is_kept):
    rounds, rng = [], np.random.default_rng(0)

    def play(seeds, tried):
        rounds.append((len(tried), set(seeds)))
        misses = np.abs(np.log([trial.get("x", preset) for trial in tried]))
        return misses[:, None] + 0.05 * rng.normal(size=(len(tried), len(seeds)))

    constants, _ = tuning.tune({"x": (0.01, 100)}, play)
    assert constants == {} if is_kept else 0.7 < constants["x"] < 1.4
    assert [count for count, _ in rounds] == [32, 8, 3]
    assert not rounds[2][1] & (rounds[0][1] | rounds[1][1])


@pytest.fixture
def three_episodes(monkeypatch):
    """Builds a job at its real length, which budgets and bursts need, and plays only its start."""

    def shortened(*arguments):
        experiment = build(*arguments)
        whole = experiment.schedule
        if isinstance(whole, ReactiveSchedule):
            whole.episodes = 3
            return experiment
        indices = dict(zip(("kernel_index", "loss_index"), whole.indices(0, 3), strict=True))
        start = Schedule(whole.layout, whole.kernels, whole.losses, episodes=3, **indices)
        return experiment._replace(schedule=start)

    monkeypatch.setattr(_job, "build", shortened)


@pytest.mark.slow
@pytest.mark.usefixtures("no_plots", "three_episodes")
@pytest.mark.parametrize("name", sorted(EXPERIMENTS))
def test_every_value_of_every_axis_runs(command, name):
    assert EXPERIMENTS[name].seeds >= FEWEST_SEEDS.get(name, 16) and "seed" not in EXPERIMENTS[name]
    for job in range(max(map(len, axes(name).values()))):
        picks = [f"{key}={values[job % len(values)]}" for key, values in axes(name).items()]
        # The first job runs as the sweep that it is; the others save the fork.
        place = ["hydra.mode=RUN", f"hydra.run.dir=all/{job}"] if job else ["hydra.sweep.dir=all"]
        done = command(f"experiment={name}", *picks, *SHORT, *place)
        assert done.returncode == 0 and "Warning: the attack" not in done.stderr, done.stderr
    report(["all", "--uniform"])
    assert len(Path("all/report/table.csv").read_text().splitlines()) == 1 + job + 1
