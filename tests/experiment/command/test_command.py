"""The `occupancy` command: single runs."""

import hashlib
import json
import shlex
import shutil
import signal
import sys
from pathlib import Path

import filelock
import numpy as np
import pandas
import pytest

import agents
import occupancy
from occupancy.adversaries import Front
from occupancy.environments import decoy

RESULTS = ("summary.json", "regret.csv", "diagnostics.csv")
FILE = ("env=file", "env.path=two.csv", "env.horizon=3")


def summary(folder):
    return json.loads(Path(folder, "summary.json").read_text())


def snapshot(folder):
    return {p.name: (p.read_bytes(), p.stat().st_mtime_ns) for p in Path(folder).iterdir()}


def assert_same_results(folder, other):
    for name in RESULTS:
        assert Path(folder, name).read_bytes() == Path(other, name).read_bytes()


def test_the_command_plays_as_the_agent_does_in_python(command):
    attack = ("adversary=front", "adversary.episodes=40")
    done = command(*attack, "episodes=2e2", "seeds=2", "seed=5", "hydra.run.dir=run")
    assert done.returncode == 0
    assert "robust_omd (preset practical) played 200 episodes" in done.stdout
    assert "200/200" in done.stderr

    mdp = decoy()
    schedule = Front(episodes=40).schedule(mdp, 200)
    told = schedule.corruption().pooled.item()
    agent = agents.RobustOMD(mdp.layout, episodes=200, corruption=told, runs=2, seed=5)
    for episode in range(200):
        agent.update(occupancy.play(schedule, agent.policy(), episode, seed=5))
    np.testing.assert_array_equal(np.load("run/policy.npz")["policy"], agent.policy())

    found, rows = summary("run"), pandas.read_csv("run/regret.csv")
    assert found["corruption"] == pytest.approx(1.8 * 40) and found["attacked"] == [[0, 40]]
    assert rows[rows.episode == 200].regret.tolist() == pytest.approx(found["regret"]["per_seed"])
    assert rows.seed.unique().tolist() == [5, 6] and rows.episode.min() == 1
    assert {"set_width", "kernel_in_set"} <= set(pandas.read_csv("run/diagnostics.csv"))
    assert Path("run/regret.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.usefixtures("no_plots")
def test_corral_leaves_its_weights_and_dtype_is_obeyed(command):
    assert (
        command("agent=corral", "episodes=20", "dtype=float32", "hydra.run.dir=r").returncode == 0
    )
    weights = pandas.read_csv("r/diagnostics.csv").filter(like="weight_")
    np.testing.assert_allclose(weights.sum(axis=1), 1, rtol=1e-6)
    assert Path("r/weights.png").exists()
    assert np.load("r/policy.npz")["policy"].dtype == np.float32


def test_an_ensembles_weights_bear_the_names_of_its_arms(command, monkeypatch):
    legends = {}

    def save(plot, path, *others):
        legends[path.relative_to(Path.cwd()).as_posix()] = [curve.label for curve in plot.curves]

    monkeypatch.setattr("occupancy.experiment.report._plots.Plot.save", save)
    arms = [
        f"{{_target_:agents.{name},_partial_:true}}" for name in ("TrackingUCBVI", "PredictiveOMD")
    ]
    for folder, listed in (("usual", "null"), ("listed", f"[{','.join(arms)}]")):
        command("agent=ensemble", f"agent.arms={listed}", "episodes=20", f"hydra.run.dir={folder}")
        assert legends[f"{folder}/weights.png"] == [
            "Tracking UCBVI (arm 0)",
            "Predictive OMD (arm 1)",
        ]
    assert_same_results("usual", "listed")  # so those are the default's arms


@pytest.mark.usefixtures("no_plots")
def test_device_is_obeyed(command, second_device):
    run = ("agent=uniform", "episodes=3", "adversary=front", "adversary.episodes=1")
    for device in ("cpu", second_device.type):
        assert command(*run, f"device={device}", f"hydra.run.dir={device}").returncode == 0
    assert summary(device)["regret"]["mean"] == pytest.approx(summary("cpu")["regret"]["mean"])


@pytest.mark.usefixtures("no_plots")
def test_an_agent_is_told_the_corruption_times_the_scale(command):
    attack = ("adversary=front", "adversary.episodes=5", "episodes=10")
    command("agent=hedge", *attack, "corruption_scale=10", "hydra.run.dir=run")
    assert pandas.read_csv("run/diagnostics.csv").told[0] == pytest.approx(10 * 1.8 * 5)


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ("episodes=0", "episodes must be a whole number"),
        ("agent.corruption=-1", "corruption must be"),
        ("device=cuda:99", "device 'cuda:99' is not available"),
        ("dtype=float16", "dtype must be"),
        ("env=file", "env.path needs a value"),
        ("env=file env.path=absent.csv env.horizon=2", "absent.csv"),
        ("+agent.speed=2", "speed"),
        ("agent._target_=nowhere.Agent", "No module named 'nowhere'"),
        ("variant=absent", "unknown variant 'absent'"),
        ("seeds=1e9", "GB of memory"),
    ],
)
def test_bad_input_gets_one_line_and_leaves_nothing(command, overrides, message):
    done = command(*overrides.split(), "hydra.run.dir=run")
    assert done.returncode == 1 and not Path("run").exists()
    assert message in done.stderr and len(done.stderr.splitlines()) == 1


def test_help_lists_the_choices(command):
    text = command("--help").stdout
    for choice in ("riverswim", "periodic", "switching", "gap_ftrl", "hedge", "slurm", "demo"):
        assert choice in text


@pytest.mark.usefixtures("no_plots")
def test_another_runs_folder_is_refused_untouched(command):
    run = ("agent=plain", "episodes=5", "hydra.run.dir=run")
    assert command(*FILE, *run).returncode == 0
    before = snapshot("run")
    shutil.copy("two.csv", "moved.csv")
    again = command(*FILE, *run, "env.path=moved.csv", "checkpoint_seconds=5")
    assert again.returncode == 0 and "already finished" in again.stdout
    assert "env.horizon was 3 and is now 4" in command(*FILE, *run, "env.horizon=4").stderr
    assert command(*FILE, *run, "seeds=0", "overwrite=true").returncode == 1
    with filelock.FileLock("run/.lock"):
        assert "in use" in command(*FILE, *run, "overwrite=true").stderr
    Path("two.csv").write_text(Path("two.csv").read_text().replace("0.1", "0.9"))
    assert "the file two.csv (env.path) has changed" in command(*FILE, *run).stderr
    after = snapshot("run")
    assert {**after, ".lock": None} == {**before, ".lock": None}
    assert command(*FILE, *run, "overwrite=true").returncode == 0
    assert summary("run")["optimal_return"] == pytest.approx(2.7)


@pytest.mark.usefixtures("no_plots")
def test_a_change_to_what_the_users_agent_imports_is_named(command):
    Path("outer.py").write_text("from inner import Plain\n")
    Path("inner.py").write_text("from own_agents import Plain\n")
    run = ("agent=plain", "agent._target_=outer.Plain", "episodes=5", "hydra.run.dir=run")
    assert command(*run).returncode == 0
    Path("inner.py").write_text('"""Mine."""\n\nfrom own_agents import (Plain)  # a remark\n')
    assert "already finished" in command(*run).stdout
    Path("inner.py").write_text("from own_agents import Plain as Plain\n")
    assert "agent module inner has changed" in command(*run).stderr


@pytest.mark.usefixtures("no_plots")
@pytest.mark.parametrize(
    ("attribute", "kind"), [("", "Tensor"), ("sparse_kernel = True", "Kernel")]
)
def test_an_agent_gets_a_dense_kernel_unless_it_asks_for_a_sparse_one(command, attribute, kind):
    Path(f"told_{kind}.py").write_text(f"""
import agents

class Told(agents.BaseAgent):
    {attribute}
    def __init__(self, layout, episodes, kernel: "KernelPolytope", **others):
        raise ValueError("it got a " + type(kernel).__name__)
    choose = learn = reset = None
""")
    assert f"it got a {kind}" in command("agent=plain", f"agent._target_=told_{kind}.Told").stderr


@pytest.mark.usefixtures("no_plots")
def test_the_first_releases_digest_of_a_users_module_still_counts(command):
    (module := Path("older.py")).write_text("from own_agents import Plain\n")
    run = ("agent=plain", "agent._target_=older.Plain", "episodes=5", "hydra.run.dir=run")
    assert command(*run).returncode == 0
    record = json.loads(Path("run/settings.json").read_text())
    record["fingerprints"] = {
        f"agent.module {path.stem}": hashlib.sha256(path.read_bytes()).hexdigest()[:16]
        for path in (module, Path("own_agents.py"))
        if f"agent.module {path.stem}" in str(record["fingerprints"])
    }
    Path("run/settings.json").write_text(json.dumps(record))
    assert "already finished" in command(*run).stdout
    module.write_text(module.read_text() + "x = 1\n")
    assert "older has changed" in command(*run).stderr


@pytest.mark.usefixtures("no_plots")
def test_a_watcher_its_replay_and_a_reference(command):
    shared = ("episodes=200", "seeds=2", "progress=false", "agent=robust_omd")
    done = command(*shared, "adversary=ambush", "reference=optimal", "hydra.run.dir=a")
    assert "Against the reference" in done.stdout and "On the uncorrupted MDP" in done.stdout
    again = ("adversary=replay", "adversary.path=a/attack.npz", "agent.corruption=18")
    assert command(*shared, *again, "reference=a/policy.npz", "hydra.run.dir=b").returncode == 0
    first, second = (summary(name)["regret"]["per_seed"][0] for name in "ab")
    assert first == pytest.approx(second)
    assert (
        "who watches"
        in command(
            *shared, "adversary=ambush", "reference=optimal", "episodes=400", "hydra.run.dir=a"
        ).stderr
    )


@pytest.mark.usefixtures("no_plots")
@pytest.mark.parametrize("mode", ["RUN", "MULTIRUN"])
def test_hydra_gets_the_mean_regret(command, mode):
    Path("listener.py").write_text(
        "from pathlib import Path\nfrom hydra.experimental.callback import Callback\n"
        "class Listener(Callback):\n    def on_job_end(self, job_return, **_):\n"
        "        Path('got').write_text(repr(job_return.return_value))\n"
    )
    sys.path.append(str(Path.cwd()))
    folders = ("hydra.run.dir=all/0", "hydra.sweep.dir=all", f"hydra.mode={mode}")
    done = command("episodes=20", *folders, "+hydra.callbacks.mine._target_=listener.Listener")
    assert float(Path("got").read_text()) == summary("all/0")["regret"]["mean"], done.stderr


@pytest.mark.usefixtures("no_plots")
def test_the_keys_of_each_kind_of_file(command):
    Path("odd.csv").write_text("s,a,lands,p,r\n0,0,0,1,2\n")
    Path("log.csv").write_text("s,a,r,next\n0,0,1,0\n0,0,2,0\n")
    Path("twins.csv").write_text("s,a,r,next,d\n1,0,1,01,0\n01,0,3,1,1\n")
    Path("m.tra").write_text("2 3\n0 0 0.5\n0 1 0.5\n1 1 1\n")
    Path("m.lab").write_text('0="init" 1="goal"\n0: 0\n1: 1\n')
    Path("m1.srew").write_text("2 1\n0 1\n")
    Path("m2.srew").write_text('# Reward structure "fuel"\n2 1\n0 4\n')
    Path("m.pomdp").write_text("states: 1 actions: 1 observations: 1 T: * identity R: * : * 5")
    for number, (keys, value) in enumerate(
        [
            ("env=file env.path=m.tra env.reward=fuel env.minimize=true", -6),
            ("env=file env.path=m.pomdp env.observed=true", 10),
            ("env=file env.path=odd.csv +env.columns.next_state=lands", 4),
            ("env=file env.path=odd.csv env.columns=[s,a,next,p,r]", 4),
            ("env=log env.path=log.csv", 3),
            ("env=log env.path=twins.csv env.ids=merged +env.columns.terminal=d", 3),
            ("env=log env.path=twins.csv env.ids=distinct +env.columns.terminal=null", 4),
            ("env=file env.path=m.tra env.target=goal", 0.75),
        ]
    ):
        run = (*keys.split(), "env.horizon=2", "episodes=5", f"hydra.run.dir=r{number}")
        done = command(*run)
        assert done.returncode == 0 and summary(f"r{number}")["optimal_return"] == value, (
            done.stderr
        )
    Path("m2.srew").write_text('# Reward structure "fuel"\n2 1\n0 5\n')
    assert command(*run).returncode == 0  # which did not read it
    first = "env=file env.path=m.tra env.reward=fuel env.minimize=true env.horizon=2 episodes=5"
    assert "has changed" in command(*first.split(), "hydra.run.dir=r0").stderr
    assert "needs a horizon" in command("env=file", "env.path=m.tra", "env.reward=1").stderr
    Path("m.lab").write_text('0="init" 1="goal"\n0: 0\n')
    assert "has changed" in command(*run).stderr


@pytest.mark.slow
@pytest.mark.usefixtures("no_plots")
def test_a_run_that_is_stopped_in_every_way_ends_as_an_unbroken_one(command, spawn):
    run = ("agent=stopped", "adversary=front", "episodes=900", "checkpoint_seconds=0.01")
    assert command(*run, "hydra.run.dir=unbroken").returncode == 0

    Path("stops.txt").write_text("101 SIGINT\n202 SIGTERM\n700 SIGKILL\n")
    done = spawn("occupancy", *run, "overwrite=true", "--config-dir", "mine")
    assert done.returncode == 130 and "Traceback" not in done.stderr
    resume = shlex.split(done.stderr.splitlines()[-1])
    done = spawn(*resume)
    assert done.returncode == 143 and "Resuming after episode 101" in done.stdout
    assert shlex.split(done.stderr.splitlines()[-1]) == resume
    done = spawn(*resume)
    assert done.returncode == -signal.SIGKILL and "Resuming after episode 202" in done.stdout

    folder = Path(resume[-1].partition("=")[2])
    if Path("/dev/full").exists():
        saved = (folder / "checkpoint.pt").read_bytes()
        (folder / ".checkpoint.pt.partial").unlink(missing_ok=True)
        (folder / ".checkpoint.pt.partial").symlink_to("/dev/full")
        done = command(*resume[3:])
        assert done.returncode == 1 and "No space left" in done.stderr
        assert "To resume" in done.stderr and (folder / "checkpoint.pt").read_bytes() == saved
    assert "Resuming after episode" in command(*resume[3:]).stdout
    assert_same_results(folder, "unbroken")
    assert not (folder / "failure.json").exists()
