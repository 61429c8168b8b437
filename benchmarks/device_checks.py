"""Every kind of problem, its gradients and every agent, on a device against the CPU."""

import contextlib
import functools
import itertools
from collections.abc import Callable, Iterator
from unittest import mock

import numpy as np
import torch
from torch import Tensor

import agents
import occupancy
from occupancy.adversaries import Front
from occupancy.environments import riverswim
from occupancy.planning import planner
from occupancy.projection import _executors

Results = Callable[[torch.device, str], list[Tensor]]  # on a device, with a back end

CPU, TOLERANCE = torch.device("cpu"), 1e-6
MEMBERS, STATES, ACTIONS, HORIZON = 2, 3, 2, 3
LAYOUT, MDP = occupancy.Layout((1, 3, 2, 1), ACTIONS), riverswim(states=3, horizon=4)
SETS = list(itertools.product(["kernel", "box", "ball"], ["horizon", "discount", "both"]))
SETS += [("kernel", "layout"), ("box", "layout")]
REGULARIZERS = {
    "barrier": occupancy.LogBarrier(),
    "entropy": occupancy.Entropy(),
    "tsallis": occupancy.Tsallis(),
    "sum": occupancy.LogBarrier(0.1) + occupancy.Entropy(),
    "own": occupancy.Separable(lambda q: q * q - q.log()),
    "quadratic": occupancy.Quadratic(),
    "causal": occupancy.PolicyEntropy(),
    "causal and barrier": occupancy.PolicyEntropy(0.5) + occupancy.LogBarrier(0.2),
}
AGENTS = [
    name
    for name in agents.__all__
    if hasattr(getattr(agents, name), "policy") and name != "BaseAgent"
]


@contextlib.contextmanager
def unaided() -> Iterator[None]:
    """Nothing is too small for the device. The host's second attempt would hide a fault there."""
    refusal = AssertionError("the device did not converge, and left the problem to the host")
    with (
        mock.patch.object(_executors, "_LAUNCH_MICROSECONDS", 0.0),
        mock.patch.object(_executors, "_on_host", side_effect=refusal),
        mock.patch.object(planner, "_FEWEST_LINKS_FOR_A_DEVICE", 0),
        mock.patch.object(planner.Planner, "_on_device", _finished(planner.Planner._on_device)),
    ):
        yield


def _finished(plan: Callable) -> Callable:
    def checked(*arguments: object) -> tuple:
        if not (found := plan(*arguments))[-1]:
            raise AssertionError("the device did not converge, and left the plan to the host")
        return found

    return checked


def difference(found: list[Tensor], expected: list[Tensor]) -> float:
    """The largest, relative to its table's largest entry or to 1. Raises if it is too large."""
    worst = 0.0
    for number, (own, other) in enumerate(zip(found, expected, strict=True)):
        own, other = own.detach().cpu().double(), other.detach().double()
        if own.shape != other.shape:
            raise AssertionError(f"result {number} is {list(own.shape)}, not {list(other.shape)}")
        error = float((own - other).abs().max() / other.abs().max().clamp_min(1))
        if not error <= TOLERANCE:
            raise AssertionError(f"result {number} differs from the CPU's by {error:.0e}")
        worst = max(worst, error)
    return worst


def _compared(results: Results, device: torch.device) -> tuple[str]:
    expected = results(CPU, "numba")
    with unaided():
        found = results(device, "torch")
    if any(table.device.type != device.type for table in found):
        raise AssertionError("a result is not on the device")
    return (f"{difference(found, expected):.0e}",)


class _Inputs:
    """The same random tables on any device."""

    def __init__(self, device: torch.device) -> None:
        self._device, self._rng, self._leaves = device, np.random.default_rng(0), list[Tensor]()

    def uniform(self, shape: tuple[int, ...], least: float = 0.0, most: float = 1.0) -> Tensor:
        return torch.from_numpy(self._rng.uniform(least, most, shape)).to(self._device)

    def leaf(self, shape: tuple[int, ...], least: float = 0.0, most: float = 1.0) -> Tensor:
        self._leaves.append(self.uniform(shape, least, most).requires_grad_())
        return self._leaves[-1]

    def polytope(self, kind: str, span: str) -> occupancy.BoxPolytope:
        real = LAYOUT.triples() if span == "layout" else torch.ones(STATES, ACTIONS, STATES) > 0
        kernel = self.leaf((MEMBERS, *real.shape), 0.2) * real.to(self._device)
        kernel = kernel / kernel.sum(-1, keepdim=True).clamp_min(0.1)
        if kind == "box":
            ends = [kernel * self.leaf(real.shape, *limits) for limits in ((0.7, 0.9), (1.1, 1.3))]
        else:
            ends = (
                [kernel, self.leaf(real.shape[:-1], 0.1, 0.4)]
                if kind == "ball"
                else [0.95 * kernel]
            )
        if span == "layout":
            kinds = {"kernel": occupancy.KernelPolytope, "box": occupancy.BoxPolytope}
            return kinds[kind](LAYOUT, *ends)
        kinds = {"kernel": occupancy.StationaryPolytope, "box": occupancy.StationaryBox}
        return kinds.get(kind, occupancy.L1Ball)(
            *ends,
            self.leaf((STATES,)).softmax(-1),
            horizon=None if span == "discount" else HORIZON,
            discount=None if span == "horizon" else self.leaf((MEMBERS,), 0.7, 0.9),
        )

    def constraints(self, shape: tuple[int, ...], cost: Tensor) -> tuple[Tensor, Tensor]:
        """Two ask for little mass on the dear action, and on the cheap one. The second binds."""
        actions = torch.eye(ACTIONS, dtype=torch.float64, device=self._device)
        actions = actions.reshape(ACTIONS, *[1] * (len(shape) - cost.dim()), *cost.shape)
        usage = actions.flip(0) * self.leaf((ACTIONS, *shape), 0.9)
        return usage, self.leaf((ACTIONS,), 0.9) * usage.new_tensor([100.0, 0.4])

    def cost(self, shape: tuple[int, ...], axes: int) -> tuple[Tensor, Tensor]:
        """Also the part of it that makes the second action dear, which has this many last axes."""
        extra = torch.arange(ACTIONS, device=self._device).reshape(-1, *[1] * (axes - 1))
        return self.leaf((MEMBERS, *shape)) + 0.5 * extra, extra

    def with_gradients(self, *results: Tensor) -> list[Tensor]:
        total = sum((self.uniform(table.shape) * table.square()).sum() for table in results)
        return [*results, *torch.autograd.grad(total, self._leaves)]


def _projection(
    kind: str, span: str, name: str, how: str, limited: bool, device: torch.device, backend: str
) -> list[Tensor]:
    inputs, layer = _Inputs(device), occupancy.BregmanProjection(backend=backend)
    polytope = inputs.polytope(kind, span)
    shape, regularizer = polytope.point_shape, REGULARIZERS[name] * inputs.leaf((), 0.5)
    cost, extra = inputs.cost(shape, 1 + (kind != "kernel"))
    options = {"constraints": inputs.constraints(shape, extra)} if limited else {}
    if how == "solve":
        center = inputs.leaf(shape, 0.3)
        found = layer.solve(polytope, cost, center=center, regularizer=regularizer, **options)
    else:
        layer = occupancy.BregmanProjection(regularizer, backend=backend)
        function = {
            "minimize": lambda q: (q * (cost + q)).flatten(1).sum(1),
            "equilibrium": lambda q: cost + q + q.roll(1, -1) - q.roll(-1, -1),
        }
        found = getattr(layer, how)(polytope, function[how], **options)
    if found.status.any():
        raise AssertionError(f"the statuses on {device} are {found.status.tolist()}")
    if limited and not (found.multipliers[:, 1] > 0).all():
        raise AssertionError(f"the constraint does not bind on {device}")
    return inputs.with_gradients(found.q, *[found.multipliers] * limited)


def _plan(
    kind: str, span: str, nature: str | None, limited: bool, device: torch.device, _: str
) -> list[Tensor]:
    inputs = _Inputs(device)
    polytope = inputs.polytope(kind, span)
    shape = polytope.point_shape[: None if kind == "kernel" else -1]
    loss, extra = inputs.cost(shape, 1)
    constraints = inputs.constraints(shape, extra) if limited else None
    plan = polytope.plan(loss, nature=nature, constraints=constraints)
    uniform = polytope.evaluate(torch.full_like(loss, 1 / ACTIONS), loss, nature=nature)
    found = [plan.value, plan.values, plan.q, uniform, *[plan.multipliers] * limited]
    return [*inputs.with_gradients(*found), plan.policy]


def _agent(name: str, episodes: int, **options: object) -> torch.nn.Module:
    known = {"kernel": MDP.kernel} if name == "OREPS" else {}
    return getattr(agents, name)(MDP.layout, episodes, runs=MEMBERS, **known, **options)


def _feedback(name: str) -> str:
    return "full" if name == "UCOREPS" else "bandit"


def _updates(name: str, episodes: int, device: torch.device, _: str) -> list[Tensor]:
    agent, policies = _agent(name, episodes).to(device), []
    losses = MDP.loss.to(device).expand(MEMBERS, -1, -1, -1)
    told = {"loss_table": losses} if _feedback(name) == "full" else {}
    for episode in range(episodes):
        agent.update(occupancy.play(MDP, agent.policy(), episode), **told)
        policies.append(agent.policy())
    return policies


def _gradient_of_updates(device: torch.device, _: str) -> list[Tensor]:
    inputs = _Inputs(device)
    agent = _agent("RobustOMD", 2, learning_rate=inputs.leaf((), 0.2), differentiable=True)
    agent.to(device)
    for episode in range(2):
        agent.update(occupancy.play(MDP, agent.policy().detach(), episode))
    return inputs.with_gradients(agent.policy())


def _whole_run(name: str, device: torch.device) -> tuple[str]:
    """As a user has it, so the host solves these small problems."""
    options = {"adversary": Front(episodes=2), "feedback": _feedback(name)}
    found, expected = (
        occupancy.run(MDP, _agent(name, 8).to(place), 8, **options).regret
        for place in (device, CPU)
    )
    return (f"{difference([found], [expected]):.0e}",)


def _groups(short: bool) -> Iterator[tuple[str, tuple, Callable]]:
    """Each check's group, the words of its name, and the check."""

    def compared(results: Callable, *arguments: object) -> Callable:
        return functools.partial(_compared, functools.partial(results, *arguments))

    for (i, (kind, span)), (j, name) in itertools.product(enumerate(SETS), enumerate(REGULARIZERS)):
        in_short = j == ((5 + i) % 8 if i < 8 else i - 8)  # the slow ones meet a known kernel
        if (kind == "kernel" or name != "causal") and (in_short or not short):
            is_slow = name == "quadratic" and kind != "kernel"  # too slow to add constraints
            case = (kind, span, name, "solve", (i + j // 2) % 2 == 1 and not is_slow)
            yield f"{kind} {span == 'discount'}", case, compared(_projection, *case)
    for i, (kind, span) in enumerate(SETS[:2] if short else SETS):
        case = (kind, span, "entropy", ["minimize", "equilibrium"][i % 2], i % 3 == 1)
        yield case[3], case, compared(_projection, *case)
    ways = [("worst", False), ("best", False), ("best", True)]
    for (i, (kind, span)), (j, (nature, limited)) in itertools.product(
        *map(enumerate, (SETS, ways))
    ):
        if (kind != "kernel" or j) and not (short and j != (i + 1) % 3):
            case = (kind, span, None if kind == "kernel" else nature, limited)
            yield "plans", ("plan", *case), compared(_plan, *case)
    for name in AGENTS:
        yield "updates", (name, "updates"), compared(_updates, name, 2 if short else 4)
    yield "runs", ("RobustOMD", "gradient in the rate"), compared(_gradient_of_updates)
    for name in AGENTS[: 1 if short else None]:
        yield "runs", (name, "a whole run"), functools.partial(_whole_run, name)


def checks(short: bool) -> dict[str, dict[str, Callable]]:
    """By group and name. Those of a group need the same compiled code.

    The short form has each polytope, regularizer and agent, and the long one each pair of the first
    two. A check takes the device, and returns its difference from the CPU or raises.
    """
    groups: dict[str, dict[str, Callable]] = {}
    for group, words, check in _groups(short):
        words = ["constrained" if word is True else word for word in words if word]
        groups.setdefault(group, {})[", ".join(words)] = check
    return groups
