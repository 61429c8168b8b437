"""The baselines under the protocol, on a second device, and learning."""

import inspect
import math

import pytest
import torch
import yaml
from learning_cases import episodes_of, random_mdp, train
from places import CONF

import agents
import occupancy
from occupancy import MDP, Layout, Trajectory
from occupancy.adversaries import Adversary, DeceptiveLosses, Front
from occupancy.environments import decoy, garnet, riverswim

BASELINES = {
    "o_reps": agents.OREPS,
    "uob_reps": agents.UOBREPS,
    "bobw_ftrl": agents.BobwFTRL,
    "dilated_po": agents.DilatedPO,
    "ucbvi": agents.UCBVI,
    "robust_ucbvi": agents.RobustUCBVI,
}
# Narrow enough for every term to matter within a few episodes.
SCALES = dict.fromkeys(("noise_scale", "linear_scale", "correction_scale"), 0.003)
LIVELY = {
    "o_reps": {},
    "ucbvi": SCALES,
    "robust_ucbvi": {"corruption": 0.2, "loss_corruption": 0.1, **SCALES},
}
each_baseline = pytest.mark.parametrize("name", BASELINES)
each_preset = pytest.mark.parametrize("preset", ["paper", "practical"])


def build(name, layout, episodes, kernel, **options):
    known = {"kernel": kernel} if name == "o_reps" else {}
    return BASELINES[name](layout, episodes, **known, **options)


def lively(name, preset):
    narrow = {"width_scale": 0.003 if preset == "paper" else 0.3}
    return {"preset": preset, **LIVELY.get(name, narrow)}


def outcome(name, mdp, episodes, adversary=None, **options):
    agent = build(name, mdp.layout, episodes, mdp.kernel, runs=2, **options)
    return occupancy.run(mdp, agent, episodes, adversary=adversary)


@each_baseline
@each_preset
def test_conformance(name, preset):
    def builder(layout, episodes, kernel, runs, seed):
        return build(name, layout, episodes, kernel, runs=runs, seed=seed, **lively(name, preset))

    assert len(agents.check_agent(builder, episodes=16, tolerance=0)) == 14


@each_baseline
def test_a_second_device_continues_the_run(name, second_device):
    mdp = random_mdp(41, (1, 2, 1))
    options = lively(name, "paper" if name == "ucbvi" else "practical")
    here, there = (
        train(build(name, mdp.layout, 20, mdp.kernel, runs=2, **options), mdp, 4) for _ in range(2)
    )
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


@each_baseline
def test_a_seeds_run_is_the_same_to_the_bit_in_a_large_batch(name):
    mdp = riverswim(states=4, horizon=9)
    many, one = (build(name, mdp.layout, 40, mdp.kernel, runs=runs) for runs in (19, 1))
    for _, trajectory in episodes_of(many, mdp, 40):
        many.update(trajectory)
        one.update(Trajectory(*(field[17:18] for field in trajectory)))
    assert torch.equal(many.policy()[17], one.policy()[0])


@each_baseline
@each_preset
def test_degenerate_layouts_and_a_single_episode(name, preset):
    for widths, actions in [((1, 1), 3), ((1, 2, 1), 1), ((1, 1, 1), 2)]:
        mdp = random_mdp(42, widths, actions)
        for episodes in (1, 12):
            agent = build(name, mdp.layout, episodes, mdp.kernel, preset=preset)
            rows = train(agent, mdp, episodes).policy().sum(-1)[0]
            torch.testing.assert_close(rows, mdp.layout.available.any(-1).double())


@each_baseline
def test_it_learns(name):
    result = outcome(name, garnet(states=3, actions=2, horizon=3, instance=11), 3000)
    assert (result.regret < 0.25 * result.summary["uniform_regret"]).all()
    halfway = result.measures["regret"][result.episodes <= 1500][-1]
    assert (result.regret - halfway).mean() < halfway.mean()


def test_being_told_the_corruption_helps_ucbvi_to_recover():
    mdp, attack = decoy(width=2), Front(episodes=200)
    told = attack.schedule(mdp, 3000).corruption().pooled
    robust = outcome("robust_ucbvi", mdp, 3000, attack, corruption=told)
    assert robust.regret.mean() < 0.6 * outcome("ucbvi", mdp, 3000, attack).regret.mean()


def test_deceptive_losses_defeat_ucbvi_and_not_o_reps():
    mdp = random_mdp(5, (1, 1), 2)
    adversary = Adversary(losses=DeceptiveLosses())
    averaging, weighing = (outcome(name, mdp, 4000, adversary) for name in ("ucbvi", "o_reps"))
    assert weighing.regret.mean() < 0.4 * averaging.regret.mean()


def test_o_reps_plays_on_where_an_attack_leaves_its_kernel():
    layout = Layout((1, 2, 1), 2)
    kernel, attack = torch.zeros(2, *layout.triple_shape, dtype=torch.float64)
    kernel[..., 0] = attack[0, ..., 1] = attack[1, ..., 0] = 1.0
    mdp = MDP(layout, kernel, torch.tensor([0.9, 0.1]).expand(layout.pair_shape))
    agent = agents.OREPS(layout, 200, kernel, preset="paper")
    policy = train(agent, mdp, 200, attack=attack, attacked=200).policy()[0]
    assert policy[0, 0, 1] > 0.9
    assert policy[1, 1].tolist() == [0.5, 0.5]


@pytest.mark.parametrize("name", ["o_reps", "uob_reps", "dilated_po"])
def test_a_restart_tunes_the_default_rate_anew(name):
    mdp, active = random_mdp(1), torch.tensor([False, True])
    for given, ratio in ((None, 0.5), (0.1, 1.0)):
        agent = build(name, mdp.layout, 10_000, mdp.kernel, runs=2, learning_rate=given)
        agent.restart(active, 40_000)
        first, second = agent.diagnostics()["learning_rate"].tolist()
        assert second == pytest.approx(ratio * first)


@pytest.mark.parametrize(
    ("name", "argument", "value"),
    [
        *((name, "preset", "best") for name in BASELINES),
        *((name, "delta", 0.0) for name in BASELINES if name != "o_reps"),
        ("o_reps", "learning_rate", 0.0),
        ("o_reps", "implicit_exploration", -1.0),
        ("uob_reps", "interval", "hoeffding"),
        ("bobw_ftrl", "barrier", math.nan),
        ("dilated_po", "bonus_scale", -1.0),
        ("ucbvi", "noise_scale", math.inf),
        ("ucbvi", "monotone", "yes"),
        ("robust_ucbvi", "loss_corruption", -1.0),
    ],
)
def test_a_bad_argument_is_refused_by_name(name, argument, value):
    mdp = random_mdp(1)
    with pytest.raises(ValueError, match=argument):
        build(name, mdp.layout, 10, mdp.kernel, **{argument: value})


def test_o_reps_refuses_a_kernel_that_does_not_fit():
    mdp = random_mdp(1)
    for kernel in (mdp.kernel / 2, mdp.kernel[1:], torch.stack([mdp.kernel] * 3)):
        with pytest.raises(ValueError, match="kernel"):
            agents.OREPS(mdp.layout, 10, kernel, runs=2)


@each_baseline
def test_the_config_lists_every_argument_with_its_default(name):
    config = yaml.safe_load((CONF / f"agent/{name}.yaml").read_text())
    assert config.pop("_target_") == f"agents.{BASELINES[name].__name__}"
    parameters = dict(inspect.signature(BASELINES[name]).parameters)
    supplied = {"layout", "episodes", "kernel", "runs", "seed", "differentiable"}
    defaults = {key: p.default for key, p in parameters.items() if key not in supplied}
    told = defaults.keys() & {"corruption", "loss_corruption"} if name != "uob_reps" else ()
    assert config == defaults | dict.fromkeys(told)
