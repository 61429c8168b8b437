"""Playing an episode: exact evaluation, sampling, other devices, and bad policies."""

import itertools

import numpy as np
import pytest
import torch

import occupancy
from occupancy.adversaries import Front
from occupancy.environments import decoy
from occupancy.experiment._play import Player

RUNS = 3


def ragged_mdp(*, bernoulli, runs=()):
    """Layers of unequal width, an action that is not on offer, and zeros in the kernel."""
    random = torch.Generator().manual_seed(0)
    available = torch.ones(3, 3, 2, dtype=torch.bool)
    available[1, 1, 0] = False
    layout = occupancy.Layout((1, 2, 3, 1), 2, available=available)
    kernel = torch.rand(*runs, *layout.triple_shape, generator=random, dtype=torch.float64)
    kernel[..., 1, 0, 1, 2] = 0
    kernel = kernel * layout.triples()
    loss = torch.rand(*runs, *layout.pair_shape, generator=random, dtype=torch.float64)
    return occupancy.MDP(layout, kernel / kernel.sum(-1, True), loss, bernoulli=bernoulli)


def random_policy(layout, runs):
    """With NaN in the padding."""
    random = torch.Generator().manual_seed(1)
    weights = torch.rand(runs, *layout.pair_shape, generator=random, dtype=torch.float64)
    weights = weights * layout.available
    return weights / weights.sum(-1, True)


def player_of(mdp, runs, episodes):
    losses = mdp.loss.reshape(1, -1, *mdp.layout.pair_shape)
    player = Player(mdp._kernels, losses, mdp.bernoulli, runs=runs, seed=5)
    player.prepare(0, np.zeros(episodes, int), np.zeros(episodes, int))
    return player


def paths(layout, kernel, policy):
    """Every path's states, actions and probability."""
    for states in itertools.product(*map(range, layout.widths)):
        for actions in itertools.product(range(layout.actions), repeat=layout.horizon):
            steps = zip(itertools.count(), states, actions, states[1:])
            chance = np.prod([policy[h, s, a] * kernel[h, s, a, n] for h, s, a, n in steps])
            yield states, actions, chance


def test_expected_loss_is_the_sum_over_all_paths():
    mdp = ragged_mdp(bernoulli=False, runs=(RUNS,))
    policy, player = random_policy(mdp.layout, RUNS), player_of(mdp, RUNS, 1)
    player.play(policy)
    for run in range(RUNS):
        expected = sum(
            chance * mdp.loss[run, range(3), states[:-1], actions].sum().item()
            for states, actions, chance in paths(mdp.layout, mdp.kernel[run], policy[run])
        )
        assert player.expected_losses[0, run] == pytest.approx(expected, abs=1e-14)


def test_paths_and_losses_come_with_their_probabilities():
    mdp, episodes, runs = ragged_mdp(bernoulli=True), 400, 100
    policy, player = random_policy(mdp.layout, 1), player_of(mdp, runs, episodes)
    played = [player.play(policy.expand(runs, -1, -1, -1)) for _ in range(episodes)]
    states, actions, losses = (torch.cat(field) for field in zip(*played, strict=True))
    assert set(losses.unique().tolist()) == {0.0, 1.0}
    for path, moves, chance in paths(mdp.layout, mdp.kernel, policy[0]):
        taken = (states == torch.tensor(path)).all(1) & (actions == torch.tensor(moves)).all(1)
        assert abs(taken.double().mean() - chance) <= 4 * np.sqrt(chance / len(taken))
        if taken.any():
            means = mdp.loss[range(3), path[:-1], moves]
            assert ((losses[taken].mean(0) - means).abs() <= 2 / taken.sum().sqrt()).all()


@pytest.mark.parametrize(("bernoulli", "runs"), [(True, ()), (False, (RUNS,))])
def test_a_policy_on_another_device_plays_alike(second_device, bernoulli, runs):
    mdp = ragged_mdp(bernoulli=bernoulli, runs=runs)
    policy = random_policy(mdp.layout, RUNS)
    on_host, elsewhere = player_of(mdp, RUNS, 8), player_of(mdp, RUNS, 8)
    for _ in range(8):
        for own, other in zip(
            on_host.play(policy), elsewhere.play(policy.to(second_device)), strict=True
        ):
            assert other.device.type == second_device.type
            assert torch.equal(own, other.cpu())
    np.testing.assert_allclose(elsewhere.expected_losses, on_host.expected_losses, rtol=1e-14)
    with pytest.raises(ValueError, match="does not sum to 1"):
        occupancy.play(mdp, (2 * policy).to(second_device), 0)


def test_draws_depend_on_seed_and_episode_alone():
    mdp = ragged_mdp(bernoulli=True)
    policy, player = random_policy(mdp.layout, RUNS), player_of(mdp, RUNS, 30)
    for episode in range(30):
        alone = occupancy.play(mdp, policy[2:], episode, seed=7)
        for in_batch, own in zip(player.play(policy), alone, strict=True):
            assert torch.equal(in_batch[2:], own)


def test_a_schedule_gives_each_episode_its_kernel():
    mdp = decoy()
    schedule = Front(episodes=5).schedule(mdp, 10)
    first_action = torch.tensor([1.0, 0.0]).expand(50, *mdp.layout.pair_shape)
    assert (occupancy.play(schedule, first_action, 4).states[:, 1] != 0).all()
    after = occupancy.play(schedule, first_action, 5)
    assert (after.states[:, 1] == 0).sum() > 35
    assert after.losses.dtype == torch.float32
    with pytest.raises(ValueError, match="episode must be below"):
        occupancy.play(schedule, first_action, 10)


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ([0.0, torch.nan], "holds NaN"),
        ([-0.5, 1.5], "holds a negative probability"),
        ([0.5, 0.5], "picks an action that is not available"),
        ([0.0, 0.9], "does not sum to 1"),
        ([0.0, torch.inf], "does not sum to 1"),
    ],
)
def test_a_bad_row_is_named(row, message):
    mdp = ragged_mdp(bernoulli=True)
    policy = random_policy(mdp.layout, RUNS)
    policy[2, 1, 1] = torch.tensor(row)
    with pytest.raises(ValueError, match=f"run 2 {message} in state 1 of layer 1"):
        occupancy.play(mdp, policy, 0)


def test_a_policy_of_the_wrong_kind_is_refused():
    mdp = ragged_mdp(bernoulli=True, runs=(2,))
    policy = random_policy(mdp.layout, RUNS)
    with pytest.raises(ValueError, match=r"shape \[runs, 3, 3, 2\], got \[3, 3, 2\]"):
        occupancy.play(mdp, policy[0], 0)
    with pytest.raises(ValueError, match="got ndarray"):
        occupancy.play(mdp, policy.numpy(), 0)
    with pytest.raises(ValueError, match="each of 2 runs, but the policy is for 3"):
        occupancy.play(mdp, policy, 0)
