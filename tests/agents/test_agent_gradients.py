"""Gradients through whole agents, against finite differences of the compiled agents."""

import warnings

import pytest
import released
import torch
from learning_cases import episodes_of, random_mdp, train
from marks import slow_after
from torch.testing import assert_close

import agents
import occupancy

MDP, STEPS = random_mdp(50), 14
EPISODES = [t for _, t in episodes_of(agents.Uniform(MDP.layout, STEPS, runs=2), MDP, STEPS)]
DIRECTION = torch.randn(
    2, *MDP.layout.pair_shape, generator=torch.Generator().manual_seed(0)
).double()
ALL = {"learning_rate": 0.4, "corruption": 2.6, "bonus_scale": 0.3, "width_scale": 0.07}
CASES = [
    ("robust_omd", ALL, {}),
    ("gap_ftrl", ALL, {}),
    ("stabilise", ALL, {}),
    (
        "corral",
        {"learning_rate": 0.4, "bonus_scale": 0.3, "width_scale": 0.01},
        {"guesses": [21, 45]},
    ),
    ("windowed_omd", {"learning_rate": 0.4, "width_scale": 0.07}, {"first_window": 3}),
    ("uob_reps", {"learning_rate": 0.4, "width_scale": 0.07}, {}),
    ("bobw_ftrl", {"learning_rate": 0.4, "bonus_scale": 0.3, "width_scale": 0.02}, {}),
    ("dilated_po", {"learning_rate": 0.1, "bonus_scale": 0.3, "width_scale": 0.07}, {}),
    ("o_reps", {"learning_rate": 0.4}, {"kernel": MDP.kernel}),
    ("robust_omd", ALL | {"width_scale": 0.001}, {"preset": "paper"}),
    ("robust_omd", ALL, {"lump": True}),
    ("robust_omd", ALL, {"regularizer": "entropy", "anytime": True}),
]


def leaf(value):
    return torch.tensor(value, dtype=torch.float64, requires_grad=True)


def outcome(agent, loss_scale=1.0, episodes=EPISODES):
    for trajectory in episodes:
        agent.update(trajectory._replace(losses=loss_scale * trajectory.losses))
    return (agent.policy() * DIRECTION).sum()


@pytest.mark.parametrize(
    ("name", "numbers", "options"), slow_after(4, CASES), ids=lambda x: str(x)[:24]
)
def test_the_policy_has_the_gradient_of_finite_differences(name, numbers, options):
    def value(loss_scale, **arguments):
        agent = released.AGENTS[name](MDP.layout, STEPS, runs=2, **options, **arguments)
        return outcome(agent, loss_scale)

    numbers = numbers | {"loss_scale": 0.9}
    leaves = {key: leaf(number) for key, number in numbers.items()}
    gradients = torch.autograd.grad(value(**leaves, differentiable=True), list(leaves.values()))
    for (key, number), gradient in zip(numbers.items(), gradients, strict=True):
        step = 1e-5 * number
        above, below = (value(**numbers | {key: number + h}) for h in (step, -step))
        assert abs(gradient) > 1e-6, key
        assert_close(gradient, (above - below) / (2 * step), rtol=2e-4, atol=1e-6, msg=key)


@pytest.mark.slow
def test_a_whole_run_with_a_folder_keeps_the_gradient(tmp_path):
    rate = leaf(0.3)
    agent = agents.UOBREPS(MDP.layout, 9, learning_rate=rate, width_scale=0.1, differentiable=True)
    occupancy.run(MDP, agent, 9, folder=tmp_path)
    assert torch.autograd.grad(agent.policy()[0, 0, 0, 0], rate)[0] != 0


def test_a_greedy_policy_has_the_gradient_zero():
    told = leaf(0.3)
    agent = agents.RobustUCBVI(MDP.layout, STEPS, corruption=told, runs=2, differentiable=True)
    assert torch.autograd.grad(outcome(agent), told) == (0,)


@pytest.mark.parametrize("build", [agents.RobustOMD, agents.Stabilise])
def test_detach_cuts_the_history_and_an_optimiser_may_change_the_arguments(build):
    rate, told = leaf(0.4), leaf([2.6, 1.3])
    options = {"runs": 2, "width_scale": 0.07}
    agent = build(
        MDP.layout, STEPS, learning_rate=rate, corruption=told, differentiable=True, **options
    )
    outcome(agent, episodes=EPISODES[:7]).backward()
    assert not agent.detach().policy().requires_grad
    with torch.no_grad():
        rate *= 2

    def continued(rate):
        fresh = build(MDP.layout, STEPS, **options)
        state = agent.state_dict()
        key = next(key for key in state if key.endswith("rate.value"))
        fresh.load_state_dict(state | {key: torch.full_like(state[key], rate)})
        return outcome(fresh, episodes=EPISODES[7:])

    expected = (continued(0.8 + 1e-5) - continued(0.8 - 1e-5)) / 2e-5
    gradient, _ = torch.autograd.grad(outcome(agent, episodes=EPISODES[7:]), [rate, told])
    assert_close(gradient, expected, rtol=1e-4, atol=1e-7)


@pytest.mark.parametrize("name", ["learning_rate", "corruption", "bonus_scale", "width_scale"])
@pytest.mark.parametrize("build", [agents.RobustOMD, agents.Stabilise])
def test_without_the_flag_no_argument_is_detached_in_silence(build, name):
    with pytest.warns(UserWarning, match=f"{name} requires grad.*differentiable=True"):
        agent = build(MDP.layout, 9, **{name: leaf(0.5)})
    assert not train(agent, MDP, 3).policy().requires_grad


def test_without_the_flag_no_loss_is_detached_in_silence():
    agent = agents.RobustOMD(MDP.layout, 99, runs=2)
    with pytest.warns(UserWarning, match="losses requires grad"):
        outcome(agent, leaf(0.5))
    with warnings.catch_warnings(action="error"), torch.no_grad():
        agent.update(EPISODES[0]._replace(losses=EPISODES[0].losses.clone().requires_grad_()))
