"""Adversaries that watch, and the further measures of regret, against brute force."""

import itertools
import json
from unittest import mock

import numpy as np
import pytest
import torch
from learning_cases import distance, random_mdp, random_policy
from torch.testing import assert_close

import agents
import occupancy
from occupancy.adversaries import (
    Ambush,
    Chaser,
    Front,
    ReactiveSchedule,
    Replay,
    SwitchingLosses,
)
from occupancy.environments import decoy, garnet, unroll

pytestmark = pytest.mark.filterwarnings("ignore:the confidence set never shrank")
MDP, OTHER = (random_mdp(seed, widths=(1, 2, 2, 1)) for seed in (0, 1))
KERNELS, LOSSES = torch.stack([MDP.kernel, OTHER.kernel]), torch.stack([MDP.loss, OTHER.loss])


def loss_of(policy, kernel, loss):
    return (occupancy.occupancy_measure(MDP.layout, kernel, policy) * loss).sum((-3, -2, -1))


def every_policy():
    states = MDP.layout.available.any(-1)
    for actions in itertools.product(range(2), repeat=5):
        policy = torch.zeros(MDP.layout.pair_shape, dtype=torch.float64)
        policy[states] = torch.eye(2, dtype=torch.float64)[list(actions)]
        yield policy


def test_every_measure_is_that_of_the_sequence_that_occurred():
    seen, T = [], 60

    def choose(view):
        policy = torch.tensor(view.policy)
        expected = loss_of(policy[:, None, None], KERNELS[:, None], LOSSES)
        assert_close(torch.tensor(view.expected), expected)
        assert view.counts.sum((1, 2)).tolist() == [view.episode] * 3
        entries = (view.policy[:, 0, 0, 0] * 1e4 % 1 > 0.7), (view.episode + np.arange(3)) % 3 > 0
        seen.append((policy, *(torch.from_numpy(entry).long() for entry in entries)))
        return entries

    reference = random_policy(MDP.layout, np.random.default_rng(0))
    schedule = ReactiveSchedule(MDP.layout, KERNELS, LOSSES, choose, episodes=T)
    agent = agents.RobustOMD(MDP.layout, T, runs=3)
    result = occupancy.run(MDP, agent, T, adversary=schedule, reference=reference)
    policies, k, j = (torch.stack(field) for field in zip(*seen, strict=True))
    assert not torch.equal(k[:, 0], k[:, 1])
    kernels, losses = KERNELS[k], LOSSES[j]
    own, fixed = (
        loss_of(policies, kernels, losses),
        [loss_of(p, kernels, losses) for p in every_policy()],
    )
    fixed = torch.stack(fixed, -1)
    best = fixed[:, range(3), fixed.sum(0).argmin(-1)]
    clean = min(loss_of(policy, MDP.kernel, MDP.loss) for policy in every_policy())
    expected = {
        "regret": own - best,
        "dynamic_regret": own - fixed.amin(-1),
        "uniform_regret": loss_of(MDP.layout.uniform_policy(), kernels, losses) - best,
        "clean_regret": loss_of(policies, MDP.kernel, MDP.loss) - clean,
        "reference_regret": own - loss_of(reference, kernels, losses),
    }
    for name, terms in expected.items():
        assert_close(result.measures[name], terms.cumsum(0), msg=name)
    spent = torch.minimum(k.sum(0), T - k.sum(0)) * distance(*KERNELS)
    assert result.summary["instance_per_seed"]["corruption"] == pytest.approx(spent.tolist())


def test_the_further_measures_under_an_oblivious_attack():
    mdp, T = garnet(per_seed=True, runs=2), 50
    schedule = Front(episodes=10, losses=SwitchingLosses()).schedule(mdp, T)
    options = {"adversary": schedule, "reference": "optimal"}
    result = occupancy.run(mdp, agents.Uniform(mdp.layout, T, runs=2), T, **options)
    best = occupancy.optimal_policy(mdp.layout, mdp.kernel, mdp.loss)

    def gap(kernel, loss):
        flows = (
            occupancy.occupancy_measure(mdp.layout, kernel, p)
            for p in (mdp.layout.uniform_policy(), best)
        )
        return ((next(flows) - next(flows)) * loss).sum((-3, -2, -1))

    k, j = schedule.indices(0, T)
    expected = gap(schedule.kernels[k], schedule.losses[j]).cumsum(0)
    assert_close(result.measures["reference_regret"], expected)
    assert_close(result.measures["clean_regret"][-1], T * gap(mdp.kernel, mdp.loss))


def test_a_reference_for_every_step_and_bad_ones():
    kernel = torch.eye(2).expand(2, 2, 2)  # action a leads to state a
    mdp = unroll(
        kernel, torch.tensor([[0.0, 0], [1, 1]]), horizon=3, start=torch.tensor([0.5, 0.5])
    )

    def regret(reference):
        result = occupancy.run(mdp, agents.Uniform(mdp.layout, 10), 10, reference=reference)
        return result.measures["reference_regret"][-1].item()

    assert regret([[0, 1], [0, 1]]) == pytest.approx(10) and regret("uniform") == pytest.approx(0)
    for wrong, message in (([[1, 1], [0, 1]], "sum to 1"), ([1.0], "shape"), ("best", "optimal")):
        with pytest.raises(ValueError, match=message):
            regret(wrong)


def test_a_reference_for_every_step_must_cover_every_state_id():
    layout = occupancy.Layout((1, 2, 2, 1), 2, state_ids=torch.tensor([[0, 0], [1, 2], [3, 4]]))
    mdp = occupancy.MDP(layout, MDP.kernel, MDP.loss)
    with pytest.raises(ValueError, match=r"must have shape \[3, 2, 2\]"):
        occupancy.run(mdp, agents.Uniform(layout, 1), 1, reference=[[0, 1], [0, 1]])


def play(adversary, folder=None, **options):
    mdp = decoy()
    agent = agents.RobustOMD(mdp.layout, 300, runs=options.pop("runs", 3))
    return occupancy.run(mdp, agent, 300, adversary=adversary, folder=folder, **options)


@pytest.mark.parametrize("adversary", [Chaser(), Ambush(budget=50)], ids=["chaser", "ambush"])
def test_a_frozen_attack_gives_its_run_again(adversary, tmp_path):
    watched = play(adversary, tmp_path)
    reread = play(adversary, tmp_path)
    for frozen in (
        watched.frozen(2),
        reread.frozen(2),
        Replay(path=tmp_path / "attack.npz", run=2),
    ):
        again = play(frozen, runs=1, seed=2)
        assert torch.equal(again.policy[0], watched.policy[2])
        assert_close(again.measures["regret"][:, 0], watched.measures["regret"][:, 2])
    with pytest.raises(ValueError, match="did not watch"):
        again.frozen()
    with pytest.raises(ValueError, match="runs 0 to 2"):
        play(watched.frozen(3))
    with pytest.raises(ValueError, match="another layout"):
        watched.frozen().schedule(MDP, 10)


def test_a_stopped_run_resumes_and_another_adversary_is_refused(tmp_path):
    update = agents.RobustOMD.update

    def failing(agent, trajectory):
        if agent.played[0] == 100:
            raise KeyboardInterrupt
        update(agent, trajectory)

    with mock.patch.object(agents.RobustOMD, "update", failing), pytest.raises(KeyboardInterrupt):
        play(Ambush(budget=200), tmp_path, checkpoint_seconds=0)
    with pytest.raises(ValueError, match="another run"):
        play(Ambush(budget=200, threshold=0.2), tmp_path)
    resumed, whole = play(Ambush(budget=200), tmp_path), play(Ambush(budget=200))
    assert "Resuming" in (tmp_path / "occupancy.log").read_text()
    assert_close(resumed.measures, whole.measures, rtol=0, atol=0)
    assert json.dumps(resumed.summary) == json.dumps(whole.summary)


def test_the_ambush_keeps_its_budget_and_spares_a_misled_policy():
    spent = play(Ambush(budget=20, threshold=0.01)).summary["instance_per_seed"]["corruption"]
    assert spent == pytest.approx([11 * 1.8] * 3)
    mdp = decoy()
    for threshold, corruption in ((0.6, 0), (0.3, 18)):  # uniform play takes half the harm
        adversary = Ambush(budget=18, threshold=threshold)
        result = occupancy.run(mdp, agents.Uniform(mdp.layout, 50), 50, adversary=adversary)
        assert result.summary["corruption"] == pytest.approx(corruption)


@pytest.mark.parametrize(
    ("choose", "message"),
    [
        (lambda view: 0, "must return"),
        (lambda view: (2, 0), "entries are 0 to 1"),
        (lambda view: (0, -1), "entries are 0 to 1"),
        (lambda view: (0.5, 0), "one integer"),
        (lambda view: (1, 0), "overspent"),
        (lambda view: view.policy.fill(0), "read-only"),
    ],
)
def test_a_wrong_choice_is_refused(choose, message):
    schedule = ReactiveSchedule(MDP.layout, KERNELS, LOSSES, choose, episodes=20, budget=5)
    with pytest.raises(ValueError, match=message):
        occupancy.run(MDP, agents.Uniform(MDP.layout, 20), 20, adversary=schedule)
