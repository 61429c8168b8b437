import pickle

import numpy as np
import pytest
import torch
from hydra import compose, initialize_config_dir
from hydra.utils import instantiate
from places import CONF
from torch.testing import assert_close

import agents
import occupancy
from occupancy import environments, optimal_policy, policy_values, read_mdp
from occupancy.adversaries import (
    Adversary,
    Burst,
    Drift,
    FromFile,
    Front,
    Periodic,
    Scattered,
    Schedule,
    SwitchingLosses,
)

DECOY = environments.decoy()
RIVER = environments.riverswim(states=3, horizon=4)
TIMED = [Front, Burst, Periodic, Scattered]
BUILT_IN = ["decoy", "riverswim", "six_arms", "gridworld", "deep_sea", "combination_lock"]
BUILT_IN += ["garnet", "example"]


def attacked_episodes(schedule):
    return np.flatnonzero(schedule.indices(0, schedule.episodes)[0]).tolist()


@pytest.mark.parametrize(
    ("adversary", "episodes"),
    [
        (Adversary(), []),
        (Front(episodes=0), []),
        (Front(), [0, 1]),
        (Front(episodes=3), [0, 1, 2]),
        (Front(budget=5.4), [0, 1, 2]),
        (Front(budget=5.3), [0, 1]),
        (Front(budget=1), []),
        (Burst(episodes=2), [11, 12]),
        (Burst(episodes=2, start=20), [20, 21]),
        (Periodic(episodes=5, period=10), [0, 1, 10, 11, 20]),
        (Periodic(episodes=8, period=10), [0, 1, 2, 10, 11, 12, 20, 21]),
        (Drift(episodes=3, start=4), [4, 5, 6]),
    ],
)
def test_timing(adversary, episodes):
    assert attacked_episodes(adversary.schedule(DECOY, 22)) == episodes


@pytest.mark.parametrize("attack", TIMED)
@pytest.mark.parametrize(("episodes", "length"), [(2, 1), (17, 8), (1000, 333), (70_001, 5000)])
def test_an_attack_has_its_length_and_its_corruption(attack, episodes, length):
    schedule = pickle.loads(pickle.dumps(attack(episodes=length).schedule(DECOY, episodes)))
    assert len(attacked_episodes(schedule)) == length
    assert schedule.corruption().value.item() == pytest.approx(1.8 * length)
    middle = episodes // 3
    assert np.array_equal(
        schedule.indices(middle, episodes)[0], schedule.indices(0, episodes)[0][middle:]
    )
    shaded = np.zeros(episodes, bool)
    for start, stop in schedule.attacked():
        shaded[start:stop] = True
    assert shaded[attacked_episodes(schedule)].all()
    assert len(schedule.attacked()) <= 200


def test_spans_join_across_blocks():
    assert Burst(start=60_000, episodes=9000).schedule(DECOY, 10**5).attacked() == [
        (60_000, 69_000)
    ]


def test_scattered_episodes_are_seeded_and_spread_evenly():
    first, again, other = (
        attacked_episodes(Scattered(episodes=2000, seed=seed).schedule(DECOY, 20_000))
        for seed in (0, 0, 1)
    )
    assert first == again
    assert 140 < len(set(first) & set(other)) < 260
    for bins in (np.array(first) // 2000, np.array(first) % 10):
        assert np.abs(np.bincount(bins) - 200).max() < 60


def test_an_attack_longer_than_the_run_is_cut():
    with pytest.warns(UserWarning, match="outlasts the run of 10"):
        schedule = Front(episodes=50).schedule(DECOY, 10)
    assert schedule.attacked() == [(0, 10)]
    assert schedule.corruption().value.item() == 0


@pytest.mark.parametrize("options", [{}, {"stages": 5}, {"episodes": 301, "start": 7}])
def test_drift_moves_in_stages_and_meets_a_budget(options):
    full = Drift(**options).schedule(DECOY, 1001)
    assert len(full.kernels) == options.get("stages", 16) + 1
    assert_close(full.kernels[-1, 0], DECOY.attack_kernel)
    assert full.counts[1:].max() - full.counts[1:].min() <= 1
    corruption = Drift(budget=123.0, **options).schedule(DECOY, 1001).corruption()
    assert corruption.exact
    assert corruption.value.item() == pytest.approx(123)


@pytest.mark.parametrize("attack", [*TIMED, Drift])
def test_each_seed_spends_the_budget_on_its_own_mdp_in_any_batch(attack):
    options = {"states": 3, "branching": 3}
    batch = environments.garnet(per_seed=True, runs=3, **options)
    together = attack(budget=60).schedule(batch, 300)
    assert ((together.corruption().value - 57).abs() <= 3 + 1e-9).all()
    for run in range(3):
        alone = attack(budget=60).schedule(environments.garnet(instance=run, **options), 300)
        played = together.kernels[together.indices(0, 300)[0], run]
        assert torch.equal(played, alone.kernels[alone.indices(0, 300)[0], 0])
        assert together.corruption().value[run] == alone.corruption().value[0]
        assert together.corruption().pooled[run] == alone.corruption().pooled[0]


@pytest.mark.parametrize("name", BUILT_IN)
def test_the_targeted_attack_harms_the_optimal_policy(name):
    mdp = getattr(environments, name)()
    kernels = Front().schedule(mdp, 10).kernels[:, 0]
    best = optimal_policy(mdp.layout, mdp.kernel, mdp.loss)
    usual, attacked = policy_values(mdp.layout, kernels, best, mdp.loss)[1][:, 0, 0]
    uniform = policy_values(mdp.layout, mdp.kernel, mdp.layout.uniform_policy(), mdp.loss)[1][0, 0]
    assert attacked - usual > (uniform - usual) / 2


def test_the_targeted_attack_sends_the_swimmer_back():
    attack = Front().schedule(environments.riverswim(), 10).kernels[1, 0]
    assert (attack[1, :, 1, 0] == 1).all()
    assert torch.equal(attack[1, :, 0], environments.riverswim().kernel[1, :, 0])


def test_a_random_kernel_is_seeded_and_stays_time_homogeneous():
    first, again, other = (
        Front(kernel="random", seed=seed).schedule(RIVER, 10).kernels[1, 0] for seed in (0, 0, 1)
    )
    assert torch.equal(first, again)
    assert not torch.equal(first, other)
    assert torch.equal(first[1], first[2])


def test_own_attack_kernels(tmp_path):
    rows = RIVER.kernel[1].clone()
    rows[1, 1] = torch.tensor([0.25, 0.75, 0])
    wanted = environments.unroll(rows, torch.zeros(3, 2), horizon=4).kernel
    np.savez(tmp_path / "attack.npz", kernel=rows)
    (tmp_path / "attack.csv").write_text(
        "idstatefrom,idaction,idstateto,probability\n1,1,0,0.25\n1,1,1,0.75\n"
    )
    given = [{"kernel": rows}, {"kernel": wanted}]
    for options in given + [{"path": path} for path in tmp_path.iterdir()]:
        assert_close(Front(**options).schedule(RIVER, 10).kernels[1, 0], wanted)
    with pytest.raises(ValueError, match="not time-homogeneous"):
        Front(kernel=rows).schedule(DECOY, 10)


def test_an_attack_file_uses_the_ids_of_the_mdp_file(tmp_path):
    path = tmp_path / "both.csv"
    path.write_text(
        "idoutcome,idstatefrom,idaction,idstateto,probability,reward\n"
        "calm,a,go,b,1,0\ncalm,b,go,b,1,1\nstorm,b,go,a,1,1\ntypo,b,go,c,1,1\n"
    )
    mdp = read_mdp(path, horizon=3, outcome="calm")
    attack = Front(path=path, outcome="storm").schedule(mdp, 10).kernels[1, 0]
    assert attack[1, :, 0].tolist() == [[0, 1], [1, 0]]
    with pytest.raises(ValueError, match="line 5: idstateto c is unknown"):
        Front(path=path, outcome="typo").schedule(mdp, 10)


@pytest.mark.parametrize(
    ("attack", "options", "message"),
    [
        (Front, {"episodes": -1}, "episodes must be a whole number"),
        (Front, {"budget": -1}, "budget must be a finite number"),
        (Front, {"episodes": 1, "budget": 1}, "not both"),
        (Front, {"budget": 91}, "at most C\\^P = 90"),
        (Drift, {"budget": 91}, "cannot be spent"),
        (Front, {"kernel": "attack.npz"}, "A file goes in path"),
        (Front, {"kernel": DECOY.kernel}, "cannot change"),
        (Front, {"kernel": DECOY.kernel / 2}, "attack kernel is no distribution"),
        (Front, {"losses": "switching"}, "adversary/losses=switching"),
        (Burst, {"start": 100}, "past the 100 episodes"),
        (Drift, {"start": 200}, "past the 100 episodes"),
        (Periodic, {"period": 1}, "period must be"),
    ],
)
def test_bad_attacks_are_named(attack, options, message):
    with pytest.raises(ValueError, match=message):
        attack(**options).schedule(DECOY, 100)


def test_runs_that_cannot_be_played_are_refused():
    with pytest.raises(ValueError, match="episodes must be a whole number of at least 1"):
        Adversary().schedule(DECOY, 0)
    with pytest.raises(ValueError, match="front attack cannot change MDP\\(horizon=1"):
        Front().schedule(environments.riverswim(horizon=1), 10)
    with pytest.raises(ValueError, match="GB of memory"):
        Front(kernel="random").schedule(environments.riverswim(states=10_000), 10)


def test_own_schedule():
    tables = (DECOY.layout, [DECOY.kernel, DECOY.attack_kernel], [DECOY.loss])
    for index in (lambda t: t % 3 == 1, [0, 1, 0, 0, 1], torch.tensor([0, 1, 0, 0, 1, 9])):
        assert Schedule(*tables, episodes=5, kernel_index=index).attacked() == [(1, 2), (4, 5)]
    for index, message in [
        (None, "kernel_index is needed"),
        ([0, 1], "for each of 5 episodes"),
        ([0, 1, -1, 0, 0], "is -1 in episode 2"),
        (lambda t: t, "is 2 in episode 2"),
        (lambda t: t / 4, "is 0.25 in episode 1"),
        (lambda t: 0, "one integer for each episode"),
    ]:
        with pytest.raises(ValueError, match=message):
            Schedule(*tables, episodes=5, kernel_index=index)


def test_schedule_from_a_file(tmp_path):
    path = tmp_path / "schedule.npz"
    np.savez(path, kernels=np.stack([DECOY.kernel, DECOY.attack_kernel]), kernel_index=[1, 0, 0])
    schedule = FromFile(path=path, repeat=True, losses=SwitchingLosses(period=4)).schedule(DECOY, 6)
    assert np.array_equal(schedule.indices(0, 6), [[1, 0, 0, 1, 0, 0], [0, 0, 0, 0, 1, 1]])
    with pytest.raises(ValueError, match="for each of 6 episodes"):
        FromFile(path=path).schedule(DECOY, 6)

    losses = torch.stack([RIVER.loss[1], 1 - RIVER.loss[1]])
    np.savez(path, kernels=RIVER.kernel[1:2], losses=losses, loss_index=[0, 1])
    schedule = FromFile(path=path).schedule(RIVER, 2)
    assert_close(schedule.kernels[0, 0], RIVER.kernel)
    assert_close(schedule.losses[1, 0], (1 - RIVER.loss) * RIVER.layout.available)
    with pytest.raises(ValueError, match="has losses of its own"):
        FromFile(path=path, losses=SwitchingLosses())


def test_every_config_builds_and_the_parts_compose():
    def choices(group):
        tested_elsewhere = {"file", "gymnasium", "log", "replay", "ambush", "chaser"}
        return sorted({path.stem for path in (CONF / group).glob("*.yaml")} - tested_elsewhere)

    envs, attacks, losses = map(choices, ("env", "adversary", "adversary/losses"))
    assert sorted(BUILT_IN) == envs
    with initialize_config_dir(str(CONF), version_base=None):
        for i, env in enumerate(envs):
            attack, loss = attacks[i % len(attacks)], losses[i % len(losses)]
            config = compose(
                None, [f"+env={env}", f"+adversary={attack}", f"adversary/losses={loss}"]
            )
            schedule = instantiate(config.adversary).schedule(instantiate(config.env), 200)
            assert (len(schedule.kernels) > 1) == (attack != "none")
            assert (len(schedule.losses) > 1) == (loss != "stochastic")


def test_an_index_that_is_not_pure_is_noticed():
    rng = np.random.default_rng(0)
    agent = agents.Uniform(DECOY.layout, 2000)
    tables = (DECOY.layout, [DECOY.kernel, DECOY.attack_kernel], [DECOY.loss])
    for index in (lambda t: rng.integers(2, size=len(t)), lambda t: t == t[0]):
        with pytest.raises(ValueError, match="kernel_index is not a pure function"):
            Schedule(*tables, episodes=50, kernel_index=index)
    watching = Schedule(
        *tables, episodes=2000, kernel_index=lambda t: np.full(len(t), int(agent.played) > 0)
    )
    with pytest.raises(ValueError, match="it gave 0 and now gives 1"):
        occupancy.run(DECOY, agent, 2000, adversary=watching)
