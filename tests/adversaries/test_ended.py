"""No built-in adversary moves or charges an episode that has ended."""

import pickle
import re

import ended_models
import numpy as np
import pytest
import torch
from torch.testing import assert_close

import occupancy
from occupancy import adversaries, environments
from occupancy.adversaries import Adversary, ShrinkingGapLosses, StochasticLosses
from occupancy.adversaries._losses import _level_losses


@pytest.fixture(scope="module")
def models(tmp_path_factory):
    return ended_models.models(tmp_path_factory.mktemp("models"))


every_source = pytest.mark.parametrize("source", ["cliff", "lake", "flag", "log", "reach"])


def everyone(mdp, folder):
    states, actions = mdp.layout.width, mdp.layout.actions
    anywhere, layered = (
        np.full((states, actions, states), 1 / states),
        mdp.layout.triples().double(),
    )
    layered /= layered.sum(-1, keepdim=True).clamp_min(1)
    np.savez(folder / "step.npz", kernels=anywhere[None], losses=np.full((1, states, actions), 0.3))
    np.savez(folder / "layers.npz", kernels=layered[None], losses=0.3 + 0 * mdp.loss[None])
    for kernel in ("targeted", "random", anywhere, layered):
        for attack in ("Front", "Burst", "Periodic", "Scattered", "Drift", "Ambush"):
            yield getattr(adversaries, attack)(kernel=kernel)
    for losses in (
        StochasticLosses(gap=0.1, budget=9),
        StochasticLosses(budget=9),
        adversaries.SwitchingLosses(),
        adversaries.DriftingLosses(),
        adversaries.DeceptiveLosses(),
        ShrinkingGapLosses(scale=0.5, swing=0.1),
        ShrinkingGapLosses(),
    ):
        yield Adversary(losses=losses)
    yield adversaries.Chaser(patterns=2)
    yield from (adversaries.FromFile(path=folder / name) for name in ("step.npz", "layers.npz"))


@every_source
@pytest.mark.filterwarnings("ignore:.*defaults are lowered")
def test_an_ended_episode_stays_and_earns_nothing(models, source, tmp_path):
    mdp, ends = models[source]
    low, high = mdp.reward_range
    assert mdp.end_states == ends
    for adversary in everyone(mdp, tmp_path):
        schedule = adversary.schedule(mdp, 40)
        for end in ends:
            assert (schedule.kernels[:, 0, 1:-1, end, 0, end] == 1).all(), adversary
            earned = high - (high - low) * schedule.losses[:, 0, 1:, end, 0]
            assert earned.abs().max() < 1e-12, adversary


def test_a_budget_pays_only_for_what_is_changed(models):
    mdp = models["flag"][0]
    losses = StochasticLosses(budget=12)
    schedule = adversaries.Drift(budget=7, kernel="random", losses=losses).schedule(mdp, 40)
    corruption = schedule.corruption()
    assert (corruption.value.item(), corruption.loss.item()) == pytest.approx((7, 12))


def advantages(mdp, loss):
    best = occupancy.optimal_policy(mdp.layout, mdp.kernel, mdp.loss)
    q_values, values = occupancy.policy_values(mdp.layout, mdp.kernel, best, loss)
    return (q_values - values[..., None])[mdp.layout.available & (best == 0)].numpy()


@every_source
def test_gaps_stay_exact(models, source):
    mdp = models[source][0]
    (loss,), _ = StochasticLosses(gap=0.2).tables(mdp, 1)
    assert advantages(mdp, loss[0]) == pytest.approx(0.2)
    losses, _ = ShrinkingGapLosses(scale=1, swing=0.1).tables(mdp, 400)
    for loss, gap in zip(losses, (0.15, -0.05), strict=True):
        assert advantages(mdp, loss[0]) == pytest.approx(gap)


def test_gaps_that_do_not_fit():
    lake = environments.gymnasium_task("FrozenLake-v1", horizon=20, options={"is_slippery": False})
    with pytest.raises(ValueError, match=r"no room for the gap 0\.5.*ended episode\. Lower gap"):
        StochasticLosses(gap=0.5).tables(lake, 1)
    with pytest.raises(ValueError, match=r"no room for the gap 1, .*Lower scale and") as refusal:
        ShrinkingGapLosses(scale=30).tables(lake, 100)
    scale, swing = named_values(refusal.value)
    losses, _ = ShrinkingGapLosses(scale=scale, swing=swing).tables(lake, 100)
    for loss, gap in zip(losses, (scale / 10 + swing, scale / 10 - swing), strict=True):
        assert advantages(lake, loss[0]) == pytest.approx(gap)


def named_values(message):
    return [float(own) for own in re.findall(r"=([\d.]+)", str(message).partition("episode.")[2])]


@pytest.mark.parametrize(
    ("task", "horizon", "episodes", "scale", "swing"),
    [
        ("FrozenLake-v1", None, 100, 0.486, 0.0324),
        ("FrozenLake-v1", None, 10_000, 1.62, 0.0648),
        (ended_models.CLIFF, 50, 10_000, 0.653, 0.0261),
        ("taxi", 16, 10_000, 7.38, 0.295),
    ],
)
def test_default_gaps_are_the_largest_that_fit(task, horizon, episodes, scale, swing, taxi):
    mdp = environments.gymnasium_task(taxi if task == "taxi" else task, horizon=horizon)
    with pytest.warns(UserWarning, match="defaults are lowered") as caught:
        losses, _ = ShrinkingGapLosses().tables(mdp, episodes)
    assert named_values(caught[0].message) == [scale, swing]
    mean, (end,) = scale / episodes**0.5, mdp.end_states
    assert mean / swing == pytest.approx(min(10 / episodes**0.5, 0.6) / 0.4, rel=0.01)
    best = _level_losses(mdp)[1][0] == 0  # among tied actions, rounding decides
    policy = (best & mdp.layout.available).double()
    for loss, gap in zip(losses[:, 0], (mean + swing, mean - swing), strict=True):
        q_values, values = occupancy.policy_values(mdp.layout, mdp.polytope(), policy, loss)
        assert ((q_values - values[..., None])[~best] - gap).abs().max() < 1e-8
        assert torch.equal(loss[1:, end], mdp.loss[1:, end])
    assert torch.equal(
        ShrinkingGapLosses(scale=scale, swing=swing).tables(mdp, episodes)[0], losses
    )
    with pytest.raises(ValueError, match="no room"):
        ShrinkingGapLosses(scale=1.06 * scale, swing=1.06 * swing).tables(mdp, episodes)


@pytest.mark.filterwarnings("error")
def test_default_gaps_that_fit_are_kept(models):
    mdp = models["cliff"][0]
    losses, _ = ShrinkingGapLosses().tables(mdp, 100)
    for loss, gap in zip(losses, (1, 0.2), strict=True):
        assert advantages(mdp, loss[0]) == pytest.approx(gap)


@pytest.mark.filterwarnings("ignore:.*defaults are lowered")
def test_default_gaps_are_fitted_to_each_seed():
    lakes = [
        environments.gymnasium_task("FrozenLake-v1", horizon=20, options={"is_slippery": slips})
        for slips in (False, True)
    ]
    kernel, loss = (torch.stack([getattr(own, key) for own in lakes]) for key in ("kernel", "loss"))
    layout = lakes[0].layout
    together, _ = ShrinkingGapLosses().tables(occupancy.MDP(layout, kernel, loss), 400)
    for run in range(2):
        alone, _ = ShrinkingGapLosses().tables(occupancy.MDP(layout, kernel[run], loss[run]), 400)
        assert torch.equal(together[:, run], alone[:, 0])


@pytest.mark.parametrize(("source", "state"), [("named", 1), ("courier", 3), ("grid", 3)])
def test_neither_a_name_nor_a_loop_makes_an_end(models, source, state):
    mdp = models[source][0]
    attack = adversaries.Front(kernel="random", losses=adversaries.SwitchingLosses())
    schedule = attack.schedule(mdp, 10)
    assert mdp.end_states == ()
    assert schedule.kernels[1, 0, 1, state, 0].min() > 0
    assert schedule.losses[1, 0, 1, state, 0] != mdp.loss[1, state, 0]


def test_ends_survive_saving_editing_and_building_anew(models, tmp_path):
    for mdp, ends in models.values():
        anew = occupancy.MDP(mdp.layout, mdp.kernel, mdp.loss / 2)
        for own in (mdp, anew):
            occupancy.save_mdp(own, tmp_path / "saved.npz")
            assert occupancy.read_mdp(tmp_path / "saved.npz").end_states == ends
            assert pickle.loads(pickle.dumps(own)).end_states == ends
    occupancy.save_mdp(models["reach"][0], tmp_path / "saved.npz")
    for horizon in (1, 2, 9):
        assert occupancy.read_mdp(tmp_path / "saved.npz", horizon=horizon).end_states == (1, 2)
    lake = environments.gymnasium_task("FrozenLake-v1", horizon=4)
    restarting = lake.kernel.clone()
    restarting[1:-1, 16, 0] = torch.eye(17)[0].double()
    assert occupancy.MDP(lake.layout, restarting, lake.loss).end_states == ()


def test_a_user_may_mark_absorbing_states():
    kernel = torch.tensor([[[1, 0], [0.5, 0.5]], [[0, 1], [0, 1]]])
    rewards = torch.tensor([[[1.0, 2.0], [0.0, 0.5]], [[2.0, 1.0], [0.5, 0.0]]])
    mdp = environments.unroll(kernel.expand(2, -1, -1, -1), rewards, horizon=3)
    mdp.end_states = [1]
    for losses in (adversaries.DeceptiveLosses(), StochasticLosses(gap=0.1)):
        schedule = adversaries.Front(kernel="random", losses=losses).schedule(mdp, 10)
        assert (schedule.kernels[:, :, 1, 1, :, 1] == 1).all()
        assert_close(schedule.losses[-1, :, 1:, 1], mdp.loss[:, 1:, 1])
    for states, message in [([0], "an action leaves"), ([2], "no state"), (1, "must list")]:
        with pytest.raises(ValueError, match=message):
            mdp.end_states = states
    assert mdp.end_states == (1,)
    with pytest.raises(ValueError, match="state_ids"):
        environments.decoy().end_states = [1]
