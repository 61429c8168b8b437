"""Algorithm 4: the lemmas behind its proof, P13 to P18."""

import math
from itertools import pairwise
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from learning_cases import (
    box_of,
    counts_of,
    episodes_of,
    expected_loss,
    random_mdp,
    random_policy,
    table,
    train,
)

import agents
from occupancy import (
    BregmanProjection,
    KernelPolytope,
    LogBarrier,
    occupancy_measure,
    optimal_policy,
    policy_values,
)
from occupancy.environments import decoy

MDP = random_mdp(20)
LAYOUT, L, T, C, SCALE = MDP.layout, 3, 200, 8.0, 0.002
GAMMA0, LOG = 256 * L**2 * LAYOUT.states, math.log(LAYOUT.states * 2 * T**3)


@pytest.fixture(scope="module")
def history():
    """What the agent held before each episode, and what the paper computes from it."""
    agent = agents.GapFTRL(LAYOUT, T, corruption=C, preset="paper", width_scale=SCALE)
    bonus, steps = agents.AmortizedBonus(LAYOUT, C), []
    for _, trajectory in episodes_of(agent, MDP, T):
        box, step = box_of(agent), SimpleNamespace(policy=agent.policy())
        step.q, step.optimistic, step.upper = (
            table(agent, "iterate.log_q").exp(),
            box.lower,
            box.upper,
        )
        step.gamma, step.total = table(agent, "gamma"), table(agent, "total")
        step.epoch, counts = int(table(agent, "confidence.epoch")), counts_of(agent, frozen=True)
        step.visits = counts.sum(-1, keepdim=True)
        counts = torch.where(step.visits > 0, counts, LAYOUT.triples())
        step.mean = counts / counts.sum(-1, keepdim=True).clamp_min(1)
        if steps and step.epoch > steps[-1].epoch:
            bonus.reset()
        u = box.upper_occupancy(step.policy)
        step.estimate = agents.importance_weighted(trajectory, u)
        step.cost = (step.estimate - bonus(u)) * LAYOUT.available
        step.Q, step.V = policy_values(LAYOUT, step.optimistic, step.policy, step.estimate)
        step.nu = (step.q * (step.Q - step.V[..., None])) ** 2
        agent.update(trajectory)
        steps.append(step)
    assert steps[-1].q[0, -1].sum() > 0.1, "the optimistic kernel should reach the last layer"
    return steps


def leader(step, total):
    layer = BregmanProjection(LogBarrier(step.gamma))
    return layer(KernelPolytope(LAYOUT, step.optimistic), total)


def test_p13_the_iterate_is_its_policy_under_the_optimistic_kernel(history):
    for step in history:
        expected = occupancy_measure(LAYOUT, step.optimistic, step.policy)
        torch.testing.assert_close(step.q, expected, rtol=1e-8, atol=0)
        assert (step.q.sum((2, 3)).diff() <= 1e-12).all()


def test_p14_the_optimistic_kernel_is_optimistic_and_tighter_than_a_bonus(history):
    rng = np.random.default_rng(0)
    for step in history[::4]:
        room = step.upper - step.optimistic
        missing = 1 - step.optimistic.sum(-1, keepdim=True)
        member = step.optimistic + room * missing / room.sum(-1, keepdim=True).clamp_min(1e-300)
        policy, loss = random_policy(LAYOUT, rng), torch.from_numpy(rng.random(LAYOUT.pair_shape))
        q, q_member = (occupancy_measure(LAYOUT, p, policy) for p in (step.optimistic, member))
        assert (q <= q_member + 1e-12).all()
        width = 16 * (step.mean * LOG / step.visits).sqrt() + 64 * (C + LOG) / step.visits
        width = (SCALE * width).nan_to_num(1.0).clamp_max(1) * LAYOUT.triples()
        lowered = loss - L * width.sum(-1).clamp_max(1)
        cases = ((step.mean, lowered), (step.optimistic, loss), (member, loss))
        low, middle, high = (policy_values(LAYOUT, p, policy, cost)[0] for p, cost in cases)
        assert (low <= middle + 1e-12).all() and (middle <= high + 1e-12).all()


def test_p15_shifting_the_loss_leaves_the_leader_where_it_is(history):
    rng = np.random.default_rng(1)
    for step in history[::5]:
        shift = step.Q - step.V[..., None] - step.estimate
        q = occupancy_measure(LAYOUT, step.optimistic, random_policy(LAYOUT, rng))
        assert (q * shift).sum() == pytest.approx(-float(step.V[0, 0, 0]), abs=1e-10)
        shifted = leader(step, step.total + GAMMA0 * shift)
        torch.testing.assert_close(shifted, step.q, rtol=1e-7, atol=0)


def test_p16_values_are_bounded_under_the_iterate(history):
    for step in history:
        assert (step.q * step.Q).max() <= L and (step.q.sum(-1) * step.V).max() <= L
        assert step.nu.max() <= L**2


def test_p17_gamma_grows_slowly_by_the_papers_rule_and_restarts_with_the_epoch(history):
    summed = 0
    for step, after in pairwise(history):
        if after.epoch > step.epoch:
            assert (after.gamma == GAMMA0).all() and not after.total.any()
            summed = 0
            continue
        summed = summed + step.nu
        growth = after.gamma - step.gamma
        torch.testing.assert_close(growth, step.nu / (2 * step.gamma * LOG), rtol=0, atol=1e-11)
        assert (growth >= 0).all() and (after.gamma <= GAMMA0 + (summed / LOG).sqrt()).all()
    assert history[-1].gamma.max() > GAMMA0 + 1e-7


def test_p18_one_episode_moves_the_iterate_by_a_factor_of_two_at_most(history):
    for step in history:
        assert ((step.q * step.cost) ** 2 / step.gamma).sum() <= 1 / 8
        moved = leader(step, step.total + step.cost)
        assert (step.q / 2 <= moved).all() and (moved <= 2 * step.q).all()


def test_states_too_remote_for_float64_are_cut_off():
    mdp = random_mdp(21, (1, *[2] * 59, 1))
    agent = train(agents.GapFTRL(mdp.layout, 10**6), mdp, 3)
    mass = table(agent, "iterate.log_q").exp()[0].sum((1, 2))
    assert box_of(agent).lower[0, :-1].flatten(1).amax(1).min() > 0
    assert mass[-1] == 0 and 1e-160 < mass[mass > 0].min() < 1e-130


def test_the_practical_preset_learns():
    mdp = decoy(width=2)
    agent = agents.GapFTRL(mdp.layout, 1500, runs=4)
    best = expected_loss(mdp, optimal_policy(mdp.layout, mdp.kernel, mdp.loss))
    before = expected_loss(mdp, agent.policy()) - best
    assert (expected_loss(mdp, train(agent, mdp, 1500).policy()) - best).mean() < 0.4 * before[0]
