"""What was stored while adversaries still moved and charged ended episodes."""

import tarfile

import ended_models
import pytest
import released
import revived
from places import FIXTURES
from torch.testing import assert_close

import occupancy
from occupancy.experiment.storage._format import read_result

pytest.importorskip("gymnasium", "1.3", "the stored runs played tables that older ones lack")
pytestmark = [
    pytest.mark.usefixtures("no_plots"),
    pytest.mark.filterwarnings("ignore:.*could not be compared"),
]
FIRST, SECOND = "c2d380e", "3a2af01"
REASON = "moved or charged episodes that had ended"
STORED = [(SECOND, case) for case in revived.CASES]
STORED += [(FIRST, case) for case, (_, _, losses, _) in revived.CASES.items() if losses]


@pytest.fixture
def stored(tmp_path):
    with tarfile.open(FIXTURES / "revived.tar.xz") as archive:
        archive.extractall(tmp_path / "stored", filter="data")
    return tmp_path / "stored"


@pytest.fixture(params=["python", "schedule", "command"])
def way(request, command):
    """The name of its folders, and a function that plays and returns the refusal, if any."""

    def play(commit, case, folder, episodes=revived.EPISODES):
        if request.param == "command":
            anytime = ["agent.anytime=true"] * (commit != FIRST)
            done = command(*revived.overrides(case, folder, episodes), *anytime)
            return " ".join(done.stderr.split()) if done.returncode else None
        options = {"as_schedule": request.param == "schedule", "anytime": commit != FIRST}
        try:
            revived.from_python(case, folder, episodes, **options)
        except ValueError as error:
            return str(error)
        return None

    return request.param.replace("schedule", "python"), play


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.mark.filterwarnings("ignore:.*returned as it was played")
@pytest.mark.parametrize(("commit", "case"), STORED)
def test_a_run_resumes_unless_its_schedule_has_changed(stored, way, commit, case):
    name, play = way
    finished, stopped = (stored / commit / name / stage / case for stage in ("finished", "stopped"))
    before = contents(finished), contents(stopped)
    assert play(commit, case, finished) is None and contents(finished) == before[0]
    assert len(occupancy.read_runs(finished)) == revived.EPISODES
    if revived.CASES[case][-1]:
        assert REASON in play(commit, case, stopped) and contents(stopped) == before[1]
    else:
        assert play(commit, case, stopped) is None
        assert "Resuming after episode 15." in (stopped / "occupancy.log").read_text()
        assert_close(read_result(stopped).regret, read_result(finished).regret)


@pytest.mark.parametrize("case", ["moved", "charged", "harmless"])
def test_a_run_is_extended_unless_its_schedule_has_changed(stored, way, case):
    name, play = way
    before = contents(folder := stored / SECOND / name / "finished" / case)
    if revived.CASES[case][-1]:
        assert REASON in play(SECOND, case, folder, 30) and contents(folder) == before
    else:
        assert play(SECOND, case, folder, 30) is None


@pytest.mark.parametrize("case", ["moved", "watched"])
def test_a_run_of_today_resumes(tmp_path, way, case):
    with released.stopping("uniform"):
        way[1](SECOND, case, tmp_path / "run")
    assert way[1](SECOND, case, tmp_path / "run") is None
    assert "Resuming after episode 15." in (tmp_path / "run" / "occupancy.log").read_text()


def test_a_finished_run_says_how_it_was_played(stored):
    with pytest.warns(UserWarning, match=REASON):
        revived.from_python("moved", stored / SECOND / "python/finished/moved", anytime=True)


def test_a_sweep_leaves_the_folder_alone_until_it_may_overwrite(stored, command):
    before = contents(folder := stored / SECOND / "command/stopped/moved")
    words = ["-m", *revived.overrides("moved", "unused"), "agent.anytime=true"]
    words += [f"hydra.sweep.dir='{folder.parent}'", "hydra.sweep.subdir=moved"]
    done = command(*words)
    assert done.returncode and REASON in " ".join((done.stdout + done.stderr).split())
    assert contents(folder) == before
    assert command(*words, "overwrite=true").returncode == 0


def test_a_frozen_attack_is_replayed_without_its_charges(stored):
    mdp = occupancy.environments.gymnasium_task("FrozenLake-v1", horizon=7)
    replay = occupancy.adversaries.Replay(
        path=stored / SECOND / "python/finished/watched/attack.npz"
    )
    assert (replay.schedule(mdp, 5).losses[:, 0, 1:, 16, 0] == 1).all()


@pytest.mark.parametrize("form", ["", "-layered"])
def test_a_saved_mdp_shows_its_ends(stored, tmp_path, form):
    for name, (_, ends) in ended_models.models(tmp_path).items():
        assert occupancy.read_mdp(stored / SECOND / f"{name}{form}.npz").end_states == ends, name
