"""PRISM's and Storm's explicit files, and models from logged steps."""

import gzip

import numpy as np
import pandas
import pytest
import torch
from damage import fuzz, loads_or_is_refused, mutations
from marks import slow_after
from places import PUBLISHED_MDPS

import agents
import occupancy
from occupancy import environments

# From state 1, try (a coin) or wait. State 2 is the goal, and state 0 has no choices.
PRISM = {
    "tra": "# Transitions (MDP)\n3 3 5\n1 0 2 0.5 try\n1 0 0 .25 try\n1 0 1 1/4 try\n1 1 1 1 wait\n"
    "2 0 1 1 try\n",
    "lab": '# Labels\n0="init" 1="deadlock" 2="goal"\n0: 1\n1: 0\n2: 2\n',
    "srew": '# Reward structure "r"\n# State rewards\n3 2\n0 4\n1 1\n',
    "trew": "3 3 2\n1 0 2 10\n1 1 1 2\n",
}
STORM = {
    "tra": "mdp\n1 0 2 0.5\n1 0 0 0.25\n1 0 1 0.25\n1 1 1 1\n2 0 1 1\n",
    "lab": "#DECLARATION\ninit deadlock goal\n#END\n0 deadlock\n1 init\n2 goal\n",
    "srew": "0 4\n1 1\n",
    "trew": "1 0 2 10\n1 1 1 2\n",
}
INTERVALS = PRISM | {"tra": PRISM["tra"].replace("0.5", "[0.4, 0.6]").replace(".25", "[.1,.4]")}


def written(tmp_path, files):
    for suffix, text in files.items():
        (tmp_path / f"fuzzed.{suffix}").write_text(text)
    return tmp_path / "fuzzed.tra"


@pytest.mark.parametrize("files", [PRISM, STORM], ids=["prism", "storm"])
def test_rewards_and_targets(tmp_path, files):
    path = written(tmp_path, files)
    mdp = occupancy.read_mdp(path, horizon=2)
    assert mdp.optimal_return() == max(3 + 6, 6 + 0.25 * 4 + 0.25 * 6)
    assert mdp.action_names == (("try", "wait") if files is PRISM else None)
    assert occupancy.read_mdp(path, horizon=3, start=0).optimal_return() == 12
    chance = occupancy.read_mdp(path, horizon=3, target="goal").optimal_return()
    assert chance == 0.5 * (1 + 0.25 + 0.25**2)
    model = occupancy.read_interval_mdp(path, horizon=3, target="goal")
    assert model.optimal_return(nature="worst") == pytest.approx(chance)


SECOND = '# Reward structure "fuel"\n# State rewards\n3 1\n1 7\n'
COMBINED = "\n".join(
    [
        *(PRISM["tra"], "# States\n(x)\n0:(0)\n1:(1)\n2:(2)\n", PRISM["lab"], PRISM["srew"]),
        *('# Reward structure "r"\n# Transition rewards\n' + PRISM["trew"], SECOND),
        "# Reward structure\n# State rewards\n3 1\n1 -1\n",
    ]
)


def test_several_reward_structures_in_one_file_or_in_numbered_ones(tmp_path):
    (combined := tmp_path / "m.pexp").write_text(COMBINED)
    files = {".tra": "tra", ".lab": "lab", "1.srew": "srew", "1.trew": "trew"}
    texts = {name: PRISM[own] for name, own in files.items()}
    for name, text in (texts | {"2.srew": SECOND, "3.srew": "3 1\n1 -1\n"}).items():
        (tmp_path / f"m{name}.gz").write_bytes(gzip.compress(text.encode()))
    for path in (combined, tmp_path / "m.tra.gz"):
        for options, value in (
            ({"reward": "r"}, 9),
            ({"reward": "fuel"}, 14),
            ({"reward": 3}, -1.25),
            ({"reward": "fuel", "minimize": True}, -8.75),
            ({"target": "goal"}, 0.625),
            ({"target": "goal", "minimize": True}, 0),
        ):
            assert occupancy.read_mdp(path, horizon=2, **options).optimal_return() == value
        with pytest.raises(ValueError, match="has the reward structures r, fuel, 3"):
            occupancy.read_mdp(path, horizon=2)
    (tmp_path / "m2.tra").write_text(PRISM["tra"])  # so m2.srew is another model's
    assert occupancy.read_mdp(tmp_path / "m.tra.gz", horizon=2).optimal_return() == 9
    combined.write_text(COMBINED.replace("1 7", "1 x"))
    with pytest.raises(ValueError, match=r"m\.pexp, line 36: the reward 'x'"):
        occupancy.read_mdp(combined, reward="fuel")
    combined.write_text(COMBINED.replace("(MDP)", "(CTMC)"))
    with pytest.raises(ValueError, match=r"line 1: .*continuous-time"):
        occupancy.read_mdp(combined)


def test_the_mdp_under_a_pomdp(tmp_path):
    files = {"tra": "2 1 2 1\n- - 0 - 0\n0 0 0 0.5 0 go\n0 0 1 0.5 0 go\n", "srew": "2 1\n1 8\n"}
    with pytest.raises(ValueError, match="partially observed"):
        occupancy.read_mdp(path := written(tmp_path, files), horizon=2)
    assert occupancy.read_mdp(path, horizon=2, observed=True).optimal_return() == 4


@pytest.mark.parametrize("count", [300, pytest.param(5000, marks=pytest.mark.slow)])
def test_a_damaged_combined_file_loads_or_is_refused(tmp_path, count, monkeypatch):
    monkeypatch.setenv("OCCUPANCY_MEMORY_GB", "0.01")

    def read(path):
        return occupancy.read_mdp(path, horizon=2, reward=1)

    extra = [b"\n# Labels\n", b"\n# State rewards\n", b"#DECLARATION", b"#END"]
    assert 0 < fuzz(read, tmp_path / "m.pexp", COMBINED, count, extra) < 0.9 * count


def test_a_chain_has_one_action(tmp_path):
    files = {"tra": "2 3\n0 0 0.5\n0 1 0.5\n1 1 1\n", "trew": "2 1\n0 1 8\n"}
    assert occupancy.read_mdp(written(tmp_path, files), horizon=2).optimal_return() == 6


def test_intervals(tmp_path):
    path = written(tmp_path, INTERVALS)
    model = occupancy.read_interval_mdp(path, horizon=2, target="goal")
    assert model.optimal_return(nature="worst") == pytest.approx(0.4 * 1.25)
    assert model.optimal_return(nature="best") == pytest.approx(0.6 * 1.25)
    with pytest.raises(ValueError, match=r"line 3: this is an interval.*read_interval_mdp"):
        occupancy.read_mdp(path, horizon=2)
    with pytest.raises(ValueError, match="depends on the successor"):
        occupancy.read_interval_mdp(path, horizon=2)
    (tmp_path / "fuzzed.trew").unlink()
    model = occupancy.read_interval_mdp(path, horizon=2)
    assert model.optimal_return(nature="best") == pytest.approx(1 + 0.35 * 4 + 0.25)


@pytest.mark.parametrize(
    ("suffix", "old", "new", "message"),
    [
        ("tra", "3 3 5", "3 3 6", "tra, line 2: the header promises 3 and 6"),
        ("tra", "0.5", "0.6", "line 3: state 1, choice 0 has probabilities that sum to 1.1"),
        ("tra", "2 0 1 1", "2 0 3 1", "line 7: the successor 3 is not among"),
        ("tra", "3 3 5", "ctmc", "line 2: this is a CTMC"),
        ("tra", "1 0 2 0.5 try", "1 0.5:2 0.5:0", "line 3: this is PRISM's row form"),
        ("lab", "2: 2", "2: 7", "lab, line 5: the label '7'"),
        ("lab", "0: 1", "0: 0", "2 states with the label init"),
        ("srew", "1 1", "0 1", "srew, line 5: this reward is given twice"),
        ("trew", "1 1 1 2", "1 1 0 2", "trew, line 3: fuzzed.tra has no such transition"),
    ],
)
def test_refusals_give_the_line(tmp_path, suffix, old, new, message):
    path = written(tmp_path, PRISM | {suffix: PRISM[suffix].replace(old, new)})
    with pytest.raises(ValueError, match=message):
        occupancy.read_mdp(path, horizon=2)


@pytest.mark.parametrize("files", slow_after(1, [PRISM, STORM]), ids=["prism", "storm"])
@pytest.mark.parametrize("suffix", PRISM)
def test_a_damaged_file_loads_or_is_refused(tmp_path, files, suffix, monkeypatch):
    monkeypatch.setenv("OCCUPANCY_MEMORY_GB", "0.01")
    path, loaded = written(tmp_path, files), 0
    for data in mutations(files[suffix].encode(), 200, seed=1):
        path.with_suffix(f".{suffix}").write_bytes(data)
        loaded += loads_or_is_refused(lambda file: occupancy.read_mdp(file, horizon=2), path)
    assert 0 < loaded < 180


@pytest.mark.skipif(not PUBLISHED_MDPS.exists(), reason="the published files are not in this clone")
def test_the_robot_as_published():
    model = occupancy.read_interval_mdp(
        PUBLISHED_MDPS / "robot_intervals.tra", horizon=30, target="reach"
    )
    assert model.optimal_return(nature="best") == pytest.approx(0.9999939998539877, abs=1e-12)
    assert model.optimal_return(nature="worst") == pytest.approx(0.5601409735495569, abs=1e-12)


def log_of(mdp, steps, seed):
    rng, tables, rows = np.random.default_rng(seed), mdp.stationary(), []
    kernel, state = tables.kernel.to_dense().numpy(), 0
    for _ in range(steps):
        action = rng.integers(kernel.shape[1])
        after = rng.choice(len(kernel), p=kernel[state, action])
        rows.append((state, action, float(rng.random() < tables.reward[state, action]), after))
        state = after
    return pandas.DataFrame(rows, columns=["obs", "action", "reward", "next_obs"])


def test_the_bounds_hold_the_true_model_and_close_in_on_it():
    mdp, widths = environments.garnet(states=3, actions=2, branching=3), []
    for steps, seed in ((100, 0), (100, 1), (1000, 2), (30_000, 3)):
        model = occupancy.estimate_mdp(log := log_of(mdp, steps, seed), horizon=4, start=0)
        worst, best = (model.optimal_return(nature=nature) for nature in ("worst", "best"))
        assert worst < mdp.optimal_return() < best and worst < model.mdp.optimal_return() < best
        widths.append(best - worst)
    assert widths[0] > widths[2] > 3 * widths[3]
    truth = mdp.stationary().kernel.to_dense().flatten(0, 1).numpy()
    lower, upper = (bound.toarray()[:6, :3] for bound in (model.lower, model.upper))
    assert (lower <= truth).all() and (truth <= upper).all()
    counted = pandas.crosstab([log.obs, log.action], log.next_obs, normalize="index")
    np.testing.assert_allclose(model.mdp.stationary().kernel.to_dense().flatten(0, 1), counted)


def test_a_log_with_ends_serves_the_layer_and_an_agent(tmp_path):
    (path := tmp_path / "log.csv").write_text(
        "state,action,reward,next_state,done\n"
        + "home,go,0,away,0\naway,sell,3,away,1\nhome,stay,1,home,1\naway,sell,5,home,1\n" * 50
        + "home,go,0,lost,0\n"
    )
    model = occupancy.estimate_mdp(path, horizon=2)
    assert model.state_names == ("away", "home", "lost", "end", "unseen")
    assert model.start.tolist() == pytest.approx([50 / 151, 101 / 151, 0, 0, 0])
    assert model.mdp.optimal_return() == pytest.approx((50 * 4 + 101 * 4 * 50 / 51) / 151)
    assert model.upper.toarray()[2 * 3, 4] == 1  # nothing is known of where "lost" leads
    box = model.polytope()
    q = occupancy.BregmanProjection()(box, torch.zeros(box.point_shape, dtype=torch.float64))
    assert q.sum(1).tolist() == pytest.approx([1, 1])
    assert occupancy.run(model, agents.UCBVI(model.mdp.layout, 9), 9).regret >= 0
    with pytest.raises(ValueError, match="line 3: the reward 3 is outside 0 to 1"):
        occupancy.estimate_mdp(path, horizon=2, reward_range=(0, 1))
    with pytest.raises(ValueError, match="use estimate_mdp"):
        occupancy.read_mdp(path, horizon=2)


def test_an_empty_file_of_rewards_lacks_its_header(tmp_path):
    with pytest.raises(ValueError, match=r"trew, line 1: expected 'states choices rewards'"):
        occupancy.read_mdp(written(tmp_path, PRISM | {"trew": ""}), horizon=2)
