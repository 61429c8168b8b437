"""The tracker, the predictive learner and the ensemble, against plain transcriptions."""

import collections
import functools
import math

import cvxpy as cp
import gymnasium
import numpy as np
import pytest
import torch
from learning_cases import ThroughTheProtocol, box_of, episodes_of, table, train
from scipy.optimize import brentq
from torch.testing import assert_close

import agents
import occupancy
from occupancy.adversaries import Ambush, Chaser, Front
from occupancy.environments import decoy, garnet, gymnasium_task, riverswim

OURS = [agents.TrackingUCBVI, agents.PredictiveOMD, agents.Ensemble]
RIVALS = [agents.COBE, agents.PSRL, agents.OptimisticQ]


class Model:
    """One row or one mean loss, as docs/algorithms.md describes it."""

    def __init__(self, outcomes):
        self.long, self.recent = np.zeros((2, outcomes + 1))  # the last entry sums squares
        self.g = self.tried = 0

    def observe(self, new, t, threshold):
        n, even = self.long[:-1].sum(), 1 / (len(new) - 1)
        p0 = (self.long[:-1] + even) / (n + 1)
        p1 = (self.recent[:-1] + even + p0) / (self.recent[:-1].sum() + 2)
        self.g = max(self.g + new[:-1] @ np.log(p1 / p0), 0)
        self.long, self.recent, self.tried = self.long + new, self.recent + new, t
        if has_changed := self.g > threshold + math.log(self.long[:-1].sum()):
            self.long, self.g = self.recent, 0
        self.recent = self.recent * (self.g > 0)
        return has_changed

    def moved(self, value, payoffs, t, fading, visits):
        challenged = self.recent[:-1] @ payoffs / (self.recent[:-1].sum() + 1)
        odds = math.expm1(self.g) / (visits + 1)
        value = min(value, (value + odds * challenged) / (1 + odds))
        return min(value, value / (1 + fading * (t - self.tried) * math.exp(min(self.g, 3))))


class Tracker:
    def __init__(
        self, layout, noise_scale, linear_scale, staleness, threshold, pool_losses, borrow
    ):
        self.borrow, self.layout, self.t, self.changes = borrow, layout, 0, 0
        self.constants = noise_scale, linear_scale, staleness
        self.threshold, self.pool_losses = threshold, pool_losses
        self.models = {}
        for pair in layout.available.nonzero().tolist():
            self.of(*pair)

    def of(self, k, s, a):
        state, is_last = int(self.layout.state_ids[k, s]), k == self.layout.horizon - 1
        keys = ("row", is_last, state, a), ("loss", 0 if self.pool_losses else k, state, a)
        sizes = self.layout.widths[k + 1], 2
        return [self.models.setdefault(key, Model(n)) for key, n in zip(keys, sizes, strict=True)]

    def update(self, states, actions, losses):
        self.t, seen = self.t + 1, collections.defaultdict(float)
        for k, x in enumerate(losses):
            row, loss = self.of(k, states[k], actions[k])
            seen[row] += np.eye(len(row.long))[states[k + 1]]
            seen[loss] += np.array([1 - x, x, x * x])
        self.changes += sum(m.observe(new, self.t, self.threshold) for m, new in seen.items())

    def losses(self):
        """By model: its mean, the visits behind that, and its squared error."""
        own = {key: m for key, m in self.models.items() if key[0] == "loss"}
        n = {key: m.long[:2].sum() for key, m in own.items()}
        mean = {key: m.long[1] / max(n[key], 1) for key, m in own.items()}
        scatter = {key: m.long[2] - n[key] * mean[key] ** 2 for key, m in own.items()}
        repeated = [key for key in own if n[key] > 1.5]
        noise = (sum(scatter[key] / (n[key] - 1) for key in repeated) + 0.25) / (len(repeated) + 1)
        rest = {
            key: sum(m.long for other, m in own.items() if other[2:] == key[2:]) - own[key].long
            for key in own
        }
        others = {key: (t[:2].sum(), t[1] / max(t[:2].sum(), 1)) for key, t in rest.items()}
        excess = [
            (mean[key] - theirs) ** 2 - noise / n[key] - noise / count
            for key, (count, theirs) in others.items()
            if min(count, n[key]) > 0.5
        ]
        spread, found = (max(sum(excess), 0) + 0.25) / (len(excess) + 1), {}
        for key, (count, theirs) in others.items():
            taken = self.borrow * min(count, (noise + 0.01) / spread)
            m, prior = max(n[key] + taken, 1), min(4 * noise, 1) if self.borrow else 1
            variance = (1 - taken / m) * scatter[key] / max(n[key], 1) + taken / m * noise
            error = min(variance + prior / m, 0.25) / m + spread * (taken / m) ** 2
            found[own[key]] = (own[key].long[1] + taken * theirs) / m, n[key] + taken, error
        return found

    def randomness(self):
        rows = [m.long[:-1] for key, m in self.models.items() if key[:2] == ("row", False)]
        differ = [1 - c @ (c - 1) / (n * (n - 1)) for c in rows if (n := c.sum()) > 1]
        return min((2 * sum(differ) + 2) / (len(differ) + 2), 1) if self.borrow else 1

    def plan(self, stagger=False):
        """Q, the long models' kernel, and V."""
        (noise, linear, staleness), (L, W, A) = self.constants, self.layout.pair_shape
        losses, linear = self.losses(), linear * self.randomness()
        pairs, t = int(self.layout.available.sum()), self.t
        h, fading = math.log(20 * pairs * t), staleness / pairs / math.sqrt(t)
        q, kernel = np.full(self.layout.pair_shape, np.inf), np.zeros(self.layout.triple_shape)
        v = np.zeros((L + 1, W))
        for k in reversed(range(L)):
            ahead = v[k + 1, : self.layout.widths[k + 1]]
            for s, a in self.layout.available[k].nonzero().tolist():
                row, loss = self.of(k, s, a)
                (mean, visits, error), n = losses[loss], row.long[:-1].sum()
                now, later = mean - noise * math.sqrt(2 * h * error), k + 1 - L
                if n:
                    p = kernel[k, s, a, : len(ahead)] = row.long[:-1] / n
                    spread = math.sqrt(8 * h * (p @ (ahead - p @ ahead) ** 2) / n)
                    later = p @ ahead - noise * spread - linear * h * (L - 1 - k) / n
                q[k, s, a] = loss.moved(now, [0, 1], t, fading, visits)
                q[k, s, a] += row.moved(later, ahead, t, fading, n)
                if stagger and not n and k + 1 < L and a != (k + t) % A:
                    q[k, s, a] = L - k
            v[k] = np.nan_to_num(q[k].min(1), posinf=0).clip(0)
        return q, kernel, v


CONSTANTS = {"noise_scale": 0.05, "linear_scale": 0.01, "staleness": 3.0, "threshold": 0.2}


def changing(agent, count):
    mdp, other = (garnet(states=3, actions=2, horizon=4, instance=i) for i in (1, 2))
    for source, seed in ((other, 0), (mdp, 1)):
        for _, trajectory in episodes_of(agent, source, count // 2, seed=seed):
            yield trajectory, [field[0].numpy() for field in trajectory]


LAYOUT = garnet(states=3, actions=2, horizon=4).layout


@pytest.mark.parametrize(("pool_losses", "added"), [(False, True), (True, True), (False, False)])
def test_the_tracker_follows_its_description(pool_losses, added):
    options = CONSTANTS | {"pool_losses": pool_losses, "borrow": added}
    agent, plain = (
        agents.TrackingUCBVI(LAYOUT, 300, stagger=added, **options),
        Tracker(LAYOUT, **options),
    )
    for trajectory, fields in changing(agent, 300):
        agent.update(trajectory)
        plain.update(*fields)
        q, _, v = plain.plan(stagger=added)
        chosen = agent.policy()[0].numpy() > 0
        np.testing.assert_allclose(q[chosen], q.min(-1)[chosen.any(-1)], rtol=0, atol=1e-7)
        assert agent.diagnostics()["optimistic_loss"].item() == pytest.approx(v[0, 0], abs=1e-7)
    found = agent.diagnostics()
    assert found["kernel_changes"] + found["loss_changes"] == plain.changes
    assert found["kernel_changes"] > 0 and found["loss_changes"] > 0


@pytest.mark.parametrize("cautious", [True, False])
def test_the_predictive_learner_follows_its_description(cautious):
    options = CONSTANTS | {"rate_scale": 0.3, "trust": 0.7}
    if cautious:  # these come to the same
        trust = 0.7 / (1 + LAYOUT.available.sum().item() / 6)
        options |= {"rate_scale": 6 * 0.3, "trust": trust, "staleness": 3.0 - 0.1}
    agent = agents.PredictiveOMD(LAYOUT, 80, cautious=cautious, width_scale=0.3, **options)
    plain, offered = (
        Tracker(LAYOUT, **CONSTANTS, pool_losses=False, borrow=True),
        LAYOUT.available.numpy(),
    )
    summed, surprises, calm = np.zeros(LAYOUT.pair_shape), 0.0, 0
    for trajectory, (states, actions, losses) in changing(agent, 80):
        policy, changes = agent.policy()[0].numpy(), plain.changes
        upper = box_of(agent).upper_occupancy(agent.policy())[0].numpy()
        estimate = np.zeros_like(summed)
        predicted = plain.losses()
        for k, (s, a, x) in enumerate(zip(states, actions, losses, strict=False)):
            mean, visits, _ = predicted[plain.of(k, s, a)[1]]
            if visits >= 1:
                estimate[k, s, a] = (x - mean) / upper[k, s, a]
                surprises += (x - mean) ** 2
        agent.update(trajectory)
        plain.update(states, actions, losses)
        q, kernel, v = plain.plan()
        hoped = np.where(offered, q, 0) - np.einsum("ksat,kt->ksa", kernel, v[1:])
        calm, values = (calm + 1) * (plain.changes == changes), np.zeros(LAYOUT.width)
        for k in reversed(range(LAYOUT.horizon)):
            own = hoped[k] + estimate[k] + kernel[k] @ values
            values = (policy[k] * own).sum(1)
            summed[k] += own - values[:, None]
    assert plain.changes and calm
    np.testing.assert_allclose(table(agent, "total")[0][offered], summed[offered], atol=1e-5)
    cost = min(0.3 * math.sqrt(offered.sum() / surprises), 10) * (summed + 0.7 * calm * hoped)

    live = occupancy.occupancy_measure(LAYOUT, torch.tensor(kernel), LAYOUT.uniform_policy()) > 0
    x = [cp.Variable(live.shape[1:]) for _ in live]
    rules = [cp.sum(x[0][0]) == 1, *(own[~m.numpy()] == 0 for own, m in zip(x, live, strict=True))]
    for k in range(LAYOUT.horizon - 1):
        rules.append(cp.sum(x[k + 1], 1) == cp.vec(x[k], "C") @ kernel[k].reshape(-1, LAYOUT.width))
    parts = (c[m] @ own[m] - cp.sum(cp.log(own[m])) for c, own, m in zip(cost, x, live.numpy()))  # noqa: B905
    cp.Problem(cp.Minimize(sum(parts)), rules).solve("CLARABEL")
    found = table(agent, "iterate.log_q")[0].exp()
    np.testing.assert_allclose(found, [own.value for own in x], atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("build", OURS + RIVALS)
def test_each_passes_the_conformance_suite(build):
    assert "state_dict" in agents.check_agent(build, episodes=8)


@pytest.mark.parametrize("build", OURS)
def test_an_agent_of_no_paper_has_no_such_preset(build):
    with pytest.raises(ValueError, match="only preset is 'practical'"):
        build(LAYOUT, 9, preset="paper")


def share(build, mdp, episodes, adversary=None):
    summary = occupancy.run(
        mdp, build(mdp.layout, episodes, runs=4), episodes, adversary=adversary
    ).summary
    return summary["regret"]["mean"] / summary["uniform_regret"]


@pytest.mark.slow
@pytest.mark.parametrize("build", OURS)
def test_each_learns_a_sparse_reward_and_escapes_the_trap(build):
    assert share(build, riverswim(states=4, horizon=7), 1000) < 0.1
    assert share(build, decoy(), 10_000, Front(episodes=500)) < 0.05


@pytest.mark.slow
def test_watching_breaks_the_tracker_and_not_the_others():
    mdp = decoy()
    for adversary in (Chaser(), Ambush()):
        tracker, *others = (
            occupancy.run(mdp, build(mdp.layout, 4000, runs=4), 4000, adversary=adversary).regret
            for build in OURS
        )
        assert tracker.mean() > 1500 and all(1.5 * own.mean() < tracker.mean() for own in others)


@pytest.mark.slow
def test_with_pooled_losses_the_tracker_solves_the_cliff():
    name = max(name for name in gymnasium.registry if name.startswith("CliffWalking-"))
    mdp = gymnasium_task(name, horizon=20)
    result = occupancy.run(mdp, agents.TrackingUCBVI(mdp.layout, 10_000, pool_losses=True), 10_000)
    regret = result.measures["regret"][:, 0]
    assert -13 - 100 * (regret[-1] - regret[result.episodes == 9000]) / 1000 > -14


def test_pooled_ucbvi_sums_the_rewards_of_all_layers():
    mdp = garnet(states=3, actions=2, horizon=4)
    pooled, apart = (agents.UCBVI(mdp.layout, 30, pool_losses=flag) for flag in (True, False))
    for _, trajectory in episodes_of(apart, mdp, 30):
        pooled.update(trajectory)
        apart.update(trajectory)
    for name in ("visits", "rewards", "squares"):
        expected = table(apart, name).sum(1, keepdim=True) * mdp.layout.available
        assert_close(table(pooled, name), expected)


@pytest.mark.parametrize("build", [agents.TrackingUCBVI, agents.PredictiveOMD])
def test_overwhelming_evidence_under_a_high_threshold_is_believed(build):
    agent = build(occupancy.Layout((1, 1), 2), 2, threshold=1e6)
    state = agent.state_dict()
    state["outcomes.long"][0] = torch.tensor([[1e3, 4e3], [2e3, 2e3]])  # 1 - loss and the loss
    state["outcomes.challenger"][0, 0, 0] = state["loss_test.evidence"][0, 0] = 1e3
    state["squares.long"][0] = state["outcomes.long"][0, :, 1]
    agent.load_state_dict(state)
    for action in (0, 1):
        agent.update(occupancy.Trajectory([[0, 0]], [[action]], [[action / 2]]))
    assert agent.policy()[0, 0, 0, 0] > 0.5
    assert all(number.isfinite() for number in agent.diagnostics().values())


def test_the_policy_changes_only_when_a_solve_is_due():
    agent = train(agents.PredictiveOMD(LAYOUT, 20, solve_every=7), garnet(states=3, actions=2), 20)
    assert agent.solver_counts()["solves"].item() == 2


@pytest.mark.slow
def test_gradients_pass_through_the_predictive_learner():
    mdp, weights = garnet(states=3, actions=2, horizon=4), torch.rand(LAYOUT.pair_shape).double()
    played = []
    for _, trajectory in episodes_of(first := agents.PredictiveOMD(LAYOUT, 12), mdp, 12):
        first.update(trajectory._replace(losses=0.2 + 0.5 * trajectory.losses))
        played.append(trajectory)

    def outcome(rate, trust, noise, factor):
        options = {"rate_scale": rate, "trust": trust, "noise_scale": noise}
        agent = agents.PredictiveOMD(LAYOUT, 12, differentiable=True, **options)
        for t, trajectory in enumerate(played):
            agent.update(trajectory._replace(losses=0.05 * (t % 5) + factor * trajectory.losses))
        return (agent.policy() * weights).sum()

    inputs = [torch.tensor(x, dtype=torch.float64, requires_grad=True) for x in (0.2, 1, 0.02, 0.5)]
    assert torch.autograd.gradcheck(outcome, inputs, atol=1e-4, rtol=1e-3)


def test_listeners_learn_from_every_episode_and_other_arms_from_their_own():
    arms = [agents.UCBVI, agents.RobustOMD, ThroughTheProtocol]
    mdp, agent = decoy(), agents.Ensemble(decoy().layout, 200, arms=arms, runs=2)
    drawn = torch.zeros(2, 3, dtype=torch.int64)
    for _, trajectory in episodes_of(agent, mdp, 200):
        playing = table(agent, "master.playing")
        theirs = torch.stack([arm.agent.policy() for arm in agent.arms], 1)
        assert torch.equal(agent.policy(), theirs[[0, 1], playing])
        drawn[[0, 1], playing] += 1
        agent.update(trajectory)
    played = torch.stack([arm.agent.played for arm in agent.arms], 1)
    assert (played[:, 0] == 200).all() and torch.equal(played[:, 1:], drawn[:, 1:]) and drawn.all()
    two_of_a_users = functools.partial(agents.Ensemble, arms=[ThroughTheProtocol] * 2)
    assert agents.check_agent(two_of_a_users, episodes=8)


def test_a_thrifty_master_keeps_less_for_an_arm_that_is_far_behind():
    mdp, arms = decoy(), [agents.UCBVI, agents.Uniform]
    agent = train(agents.Ensemble(mdp.layout, 400, arms=arms, exploration=5.0), mdp, 399)
    (summed,), (surprises,) = table(agent, "master.total"), table(agent, "master.surprise")
    scaled = (3 * summed / (1 + surprises).sqrt()).numpy()
    shift = brentq(lambda x: (1 / (scaled + x)).sum() - 1, 1 - scaled.min(), 3 - scaled.min())
    weights = 1 / (scaled + shift)
    gap, variance = (summed[1].item() - weights @ summed.numpy()) / 400, (1 + surprises) / 400
    share = 1.9 * 5 / 20 / (1 + 8 * gap**2 / variance)
    assert gap > 0.1
    assert table(agent, "master.weights")[0, 0] == pytest.approx((1 - share) * weights[0])


def test_staggering_keeps_the_tracker_from_repeating_a_bad_action_to_the_end():
    states, actions = 12, 4  # action 0 moves round a ring, and the others stay and cost 1
    kernel = torch.eye(states).double()[:, None].repeat(1, actions, 1)
    kernel[:, 0] = kernel[:, 0].roll(1, 1)
    reward = -torch.ones(states, actions).double()
    reward[:, 0] = -0.5
    mdp = occupancy.environments.unroll(kernel, reward, horizon=16, start=0, reward_range=(-1, 0))
    staggered, plain = (
        occupancy.run(mdp, agents.TrackingUCBVI(mdp.layout, 100, stagger=on, pool_losses=True), 100)
        for on in (True, False)
    )
    assert staggered.regret < 0.6 * plain.regret


def test_the_master_leaves_a_bad_arm():
    mdp = decoy()
    agent = agents.Ensemble(mdp.layout, 5000, arms=[agents.Uniform, agents.UCBVI], runs=8)
    result = occupancy.run(mdp, agent, 5000)
    assert result.measures["arm_1"][-1].min() > 0.8
    with pytest.raises(ValueError, match="arm 1 must take"):
        agents.Ensemble(mdp.layout, 9, arms=[agents.Uniform, agents.OREPS])
