"""Where the baselines learn, and where they fail."""

import pytest
import torch
from learning_cases import agent_named, random_mdp, train

import agents
import occupancy
from occupancy import MDP, Layout
from occupancy.adversaries import Adversary, DeceptiveLosses, Front
from occupancy.environments import decoy, garnet


def outcome(name, mdp, episodes, adversary=None, **options):
    agent = agent_named(name, mdp.layout, episodes, mdp.kernel, runs=2, **options)
    return occupancy.run(mdp, agent, episodes, adversary=adversary)


@pytest.mark.parametrize(
    "name", ["o_reps", "uob_reps", "bobw_ftrl", "dilated_po", "ucbvi", "robust_ucbvi"]
)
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
        agent = agent_named(name, mdp.layout, 10_000, mdp.kernel, runs=2, learning_rate=given)
        agent.restart(active, 40_000)
        first, second = agent.diagnostics()["learning_rate"].tolist()
        assert second == pytest.approx(ratio * first)
