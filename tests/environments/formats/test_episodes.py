"""The columns that mark ends and episodes, in logs and in models."""

import numpy as np
import pandas
import pytest
from damage import loads_or_is_refused, mutations

import occupancy
from occupancy import adversaries

STEP = ["state", "action", "reward", "next_state"]


def simulated(episodes=300, limit=4):
    """A walk that may end on arriving in state 2. Episodes begin anywhere, also where one ended."""
    rng, rows = np.random.default_rng(0), []
    for episode in range(episodes):
        state = rng.choice(3, p=[0.7, 0.2, 0.1])
        for t in range(limit):
            after = rng.integers(3)
            is_end = bool(after == 2 and state == 1)
            is_cut = t == limit - 1 and not is_end
            rows.append((state, "go", state + 1.0, after, episode, t, is_end, is_cut))
            state = after
            if is_end:
                break
    log = pandas.DataFrame(rows, columns=[*STEP, "episode", "t", "end", "cut"])
    return log.assign(
        stop=log.end | log.cut,
        goes_on=1.0 - (log.end | log.cut),
        first=log.t == 0,
        clock=range(len(log)),
        sparse_cut=log.cut.where(log.cut, None),
        run=log.episode // 100,
        in_run=log.episode % 100,
        env=log.episode % 4,
        from_one=log.t + 1,
    )


LOG = simulated()
START = LOG.state[LOG.t == 0].value_counts(normalize=True).sort_index().to_numpy()


def counted_return(horizon=3):
    kernel = pandas.crosstab(LOG.state, LOG.next_state.mask(LOG.end, 3), normalize="index")
    values = np.zeros(3)
    for _ in range(horizon):
        values = np.arange(1, 4) + kernel.to_numpy()[:, :3] @ values
    return START @ values


def with_marks(log=LOG, **marks):
    return log[STEP].assign(**{name: log[own] for name, own in marks.items()})


def assert_is_right(source, **options):
    model = occupancy.estimate_mdp(source, horizon=3, **options)
    assert model.start[:3].tolist() == pytest.approx(START)
    assert model.mdp.optimal_return() == pytest.approx(counted_return())


MARKED = [
    {"terminals": "end", "timeouts": "cut"},
    {"terminations": "end", "truncations": "cut"},
    {"terminateds": "end", "truncateds": "cut", "eps_id": "episode", "t": "t"},
    {"dones": "stop", "timeouts": "cut"},
    {"done": "end", "truncated": "cut"},
    {"done": "stop", "info.TimeLimit.truncated": "sparse_cut"},
    {"terminated": "end", "done": "stop"},
    {"terminated": "end", "terminal": "end", "truncated": "cut", "timeout": "cut"},
    {"is_terminal": "end", "is_last": "stop", "is_first": "first"},
    {"is_done": "end", "episode_starts": "first"},
    {"not_done": "goes_on", "timed_out": "cut"},
    {"absorbing": "end", "last": "stop"},
    {"next.terminated": "end", "collector.traj_ids": "episode"},
    *({"terminal": "end", name: "episode"} for name in ("Episode #", "ep", "trajectory_id")),
    *({"terminal": "end", name: "from_one"} for name in ("t", "step", "timestep", "episode_step")),
    {"terminal": "end", "i_episode": "episode"},
    {"terminal": "end", "step": "clock", "t": "t"},
    {"terminal": "end", "episode": "in_run", "seed": "run"},
    {"terminal": "end", "timeout": "cut", "step": "run", "episode_return": "clock"},
]


@pytest.mark.parametrize("marks", MARKED, ids=" ".join)
def test_marks_as_people_name_them(tmp_path, marks):
    log = with_marks(**marks)
    log.to_csv(tmp_path / "log.csv")
    for source in (log, tmp_path / "log.csv", log.set_index(list(marks)[-1])):
        assert_is_right(source)


@pytest.mark.parametrize(
    "marks",
    [
        {"is_first": "first"},
        {"t": "t"},
        {"episode": "episode", "step": "clock"},
        {"episode": "in_run", "t": "t"},
        {"step": "clock", "truncated": "cut"},
    ],
    ids=" ".join,
)
def test_shuffled_rows(marks):
    assert_is_right(with_marks(LOG.sample(frac=1, random_state=0), terminal="end", **marks))


def test_interleaved_episodes():
    assert_is_right(with_marks(LOG.sort_values("t", kind="stable"), terminal="end", ep="episode"))
    side_by_side = LOG.iloc[LOG.groupby("env").cumcount().argsort(kind="stable")]
    assert_is_right(with_marks(side_by_side, done="stop", truncated="cut", env_id="env"))


@pytest.mark.parametrize(
    "log",
    [
        with_marks(terminal="end"),
        with_marks(terminal="end", episode="in_run"),
        with_marks(LOG[::-1], terminal="end", truncated="cut"),
        with_marks(LOG.sample(frac=1, random_state=0), terminal="end", episode="episode"),
    ],
)
def test_starts_that_cannot_be_told_must_be_given(log):
    with pytest.raises(ValueError, match=r"row \d+: this step does not continue.*start="):
        occupancy.estimate_mdp(log, horizon=1)
    assert occupancy.estimate_mdp(log, horizon=1, start=1).mdp.optimal_return() == pytest.approx(2)


def test_unmarked_episodes_are_found_where_none_can_hide():
    log = pandas.DataFrame([("a", 0, 1, "x"), ("b", 0, 5, "x"), ("a", 0, 1, "x")], columns=STEP)
    assert occupancy.estimate_mdp(log, horizon=2).mdp.optimal_return() == pytest.approx(7 / 3)


@pytest.mark.parametrize(
    ("name", "own", "role", "others"),
    [
        ("d", "end", "terminal", {"ep": "episode"}),
        ("reached_terminal", "end", "terminal", {"ep": "episode"}),
        ("is_goal", "end", "terminal", {"ep": "episode"}),
        ("trial", "episode", "episode", {"terminal": "end"}),
        ("mask", "goes_on", "ongoing", {"truncated": "cut"}),
        ("hit_time_limit", "cut", "truncated", {"done": "stop"}),
        ("reset", "first", "first", {"terminal": "end"}),
    ],
)
def test_a_doubtful_flag_is_refused_by_name(name, own, role, others):
    log = with_marks(**{name: own}, **others)
    with pytest.raises(ValueError, match=f"columns={{'{role}': '{name}'}}"):
        occupancy.estimate_mdp(log, horizon=3)
    assert_is_right(log, columns={role: name})


@pytest.mark.parametrize(
    ("name", "cells", "role"),
    [
        *((name, [0, 0, 0, 1, 1, 1], "episode") for name in ("session", "sim_id")),
        ("h", [0, 1, 2, 0, 1, 2], "step"),
        ("seed", range(6), "run"),
    ],
)
def test_a_doubtful_id_is_refused_by_name(name, cells, role):
    log = pandas.DataFrame([(i % 2, 0, i % 2, 1 - i % 2) for i in range(6)], columns=STEP)
    log[name] = cells
    with pytest.raises(ValueError, match=f"columns={{'{role}': '{name}'}}"):
        occupancy.estimate_mdp(log, horizon=1)
    for column, value in ((name, 0.5), (None, 0)):
        model = occupancy.estimate_mdp(log, horizon=1, columns={role: column})
        assert model.mdp.optimal_return() == pytest.approx(value)


def test_columns_that_only_sound_like_marks_pass():
    log = with_marks(terminal="end", timeout="cut", d="clock", eps="episode", time="clock")
    assert_is_right(log.assign(deterministic=True, discount=0.9, max_steps=4, time_limit=4))
    assert_is_right(log.assign(step=0.1))
    assert_is_right(log.assign(t=pandas.date_range("2020", periods=len(log), freq="s")))


@pytest.mark.parametrize("name", ["done", "terminals", "is_last"])
def test_a_time_limit_does_not_pass_for_an_end(name):
    log = pandas.DataFrame([(0, 0, 1, 0, t == 4) for t in range(5)] * 20, columns=[*STEP, name])
    with pytest.raises(ValueError, match=f"the column {name} .* may mark a time limit"):
        occupancy.estimate_mdp(log, horizon=2, start=0)
    for role, value in (("truncated", 2), ("terminal", 1.8)):
        model = occupancy.estimate_mdp(log, horizon=2, columns={role: name})
        assert model.mdp.optimal_return() == pytest.approx(value)


def test_a_terminal_flag_that_includes_the_time_outs_is_refused():
    log = with_marks(terminals="stop", timeouts="cut")
    with pytest.raises(ValueError, match=r"set at every time-out.*'done': 'terminals'"):
        occupancy.estimate_mdp(log, horizon=3)
    assert_is_right(log, columns={"done": "terminals"})


def test_an_end_by_chance_is_no_time_limit():
    dones = np.random.default_rng(0).random(2000) < 0.3
    log = pandas.DataFrame([(0, 0, 1, 0, done) for done in dones], columns=[*STEP, "dones"])
    value = occupancy.estimate_mdp(log, horizon=2).mdp.optimal_return()
    assert value == pytest.approx(2 - dones.mean())


def test_flags_that_mean_something_else_are_refused():
    walk = [(t, 0, 1, t + 1, t == 0) for t in range(3)] * 9
    with pytest.raises(ValueError, match="'first': 'dones'"):
        occupancy.estimate_mdp(pandas.DataFrame(walk, columns=[*STEP, "dones"]), horizon=1)
    with pytest.raises(ValueError, match="t may count steps or flag ends"):
        occupancy.estimate_mdp(with_marks(t="end"), horizon=1)
    with pytest.raises(ValueError, match="terminals and terminated differ"):
        occupancy.estimate_mdp(with_marks(terminals="stop", terminated="end"), horizon=1)


@pytest.mark.parametrize(
    "columns", [STEP, dict(zip(STEP, range(4), strict=True)), {"state": "w", "action": 1}]
)
def test_marks_count_beside_columns_that_are_given(tmp_path, columns):
    log = with_marks(dones="stop", timeouts="cut").rename(columns={"state": "w"})
    log.to_csv(tmp_path / "log.csv", index=False)
    assert_is_right(log, columns=columns)
    assert_is_right(tmp_path / "log.csv", columns=columns)


def test_a_damaged_log_loads_or_is_refused(tmp_path):
    log = with_marks(LOG[:9], done="stop", truncated="cut", ep="episode", t="t", reset="run")
    path, loaded = tmp_path / "fuzzed.csv", 0
    for data in mutations(log.to_csv(index=False).encode(), 300, seed=0):
        path.write_bytes(data)
        loaded += loads_or_is_refused(lambda f: occupancy.estimate_mdp(f, horizon=2).mdp, path)
    assert 10 < loaded < 280


@pytest.mark.parametrize(("usual", "rare"), [(-1, 20), (0.1, 0.7), (0.7, 0.1), (-0.3, -1e9)])
def test_equal_rewards_have_finite_bounds(usual, rare):
    steps = [(0, visits, usual, 0) for visits in range(1, 60) for _ in range(visits)]
    model = occupancy.estimate_mdp(
        pandas.DataFrame([*steps, (0, 60, rare, 0)], columns=STEP), horizon=1
    )
    bounds = np.array([bound[0, :-1].numpy() for bound in model.reward_bounds])
    near, far = bounds if usual < rare else bounds[::-1]
    n = np.arange(1, 60)
    radius = np.log(2 * 60 * 2 / 0.05 * n * (n + 1)) / n  # kl(0, p) = -ln(1 - p)
    assert near == pytest.approx(usual, abs=1e-6)
    assert far == pytest.approx(usual + (rare - usual) * -np.expm1(-radius))


def test_the_bounds_allow_that_a_state_with_no_rows_is_an_end():
    steps = [("a", "go", -1, "goal", episode) for episode in range(500)]
    log = pandas.DataFrame(steps, columns=[*STEP, "episode"])
    model = occupancy.estimate_mdp(log, horizon=5, start="a")
    assert model.optimal_return(nature="worst") == pytest.approx(-5)
    assert model.optimal_return(nature="best") == pytest.approx(-1)


def test_the_bounds_allow_for_the_luck_of_the_starts():
    # Half of all episodes begin in each state, but only 4 of these 10 in the one that pays.
    steps = [
        (int(n < 4), "stay", int(n < 4), int(n < 4), n) for n in range(10) for _ in range(3000)
    ]
    log = pandas.DataFrame(steps, columns=[*STEP, "episode"])
    model = occupancy.estimate_mdp(log, horizon=1)
    worst, best = (model.optimal_return(nature=nature) for nature in ("worst", "best"))
    assert worst < model.mdp.optimal_return() < 0.5 < best
    least = model.start_bounds[0][1].item()
    kl = 0.4 * np.log(0.4 / least) + 0.6 * np.log(0.6 / (1 - least))
    assert kl == pytest.approx(np.log(2 * 3 * 3 / 0.05 * 2 * np.sqrt(10)) / 10)
    assert worst == pytest.approx(least * model.reward_bounds[0][1, 0].item())
    assert model.plan(nature="worst").policy.shape == (1, 3, 1)
    for known in (
        occupancy.estimate_mdp(log, horizon=1, start=1),
        occupancy.estimate_mdp(log[:3000], horizon=1),
    ):
        assert known.start_bounds is None and known.optimal_return(nature="worst") > 0.99


def coin(path, name, cells=(1, 0)):
    rows = [f"0,0,0,0.5,{reward},{cell}" for reward, cell in zip((2, 0), cells, strict=True)]
    path.write_text("\n".join([f"idstatefrom,idaction,idstateto,probability,reward,{name}", *rows]))
    return path


@pytest.mark.parametrize("name", ["terminal", "terminals", "dones", "is_terminal", "episode_end"])
def test_a_flag_in_a_model_counts_whatever_the_other_names(tmp_path, name):
    path = coin(tmp_path / "m.csv", name)
    for columns in (None, ["s", "a", "next", "p", "r"]):
        assert occupancy.read_mdp(path, horizon=3, columns=columns).optimal_return() == 1.75


@pytest.mark.parametrize(
    ("name", "role"), [("episode", "episode"), ("timeouts", "truncated"), ("final", "terminal")]
)
def test_a_model_refuses_the_marks_that_it_cannot_use(tmp_path, name, role):
    path = coin(tmp_path / "m.csv", name)
    with pytest.raises(ValueError, match=f"the column {name} .*'{role}': None"):
        occupancy.read_mdp(path, horizon=3)
    assert occupancy.read_mdp(path, horizon=3, columns={role: None}).optimal_return() == 3
    assert occupancy.read_mdp(coin(path, name, (0, 0)), horizon=3).optimal_return() == 3


def test_an_attack_kernel_s_flag_counts(tmp_path):
    mdp = occupancy.read_mdp(coin(tmp_path / "m.csv", "done"), horizon=3)
    path = coin(tmp_path / "attack.csv", "terminals", (1, 1))
    attack = adversaries.Front(path=path).schedule(mdp, 10).kernels[1, 0]
    assert attack[1, 0, 0].tolist() == [0, 1]
    endless = occupancy.read_mdp(tmp_path / "m.csv", horizon=3, columns={"terminal": None})
    with pytest.raises(ValueError, match="line 2: this row is flagged as an end"):
        adversaries.Front(path=path).schedule(endless, 10)
