"""The best policy, or a given one's value, when nature picks the kernel from a set.

Compiled code finds the values. Their order then fixes nature's kernel as a function of the bounds,
and the policy's value under that kernel has the right derivatives.
"""

import hashlib
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.sparse import csr_array, eye_array
from torch import Tensor

from occupancy.compiled.robust import Nature, Scratch, plan
from occupancy.ops.failure import bad_plan
from occupancy.ops.implicit import ImplicitProblem, Tensors, network_for
from occupancy.ops.optimality import start_of
from occupancy.ops.reply import Reply, filled, over_pairs, values_under
from occupancy.ops.sparse_solve import factorised
from occupancy.ops.transforms import constants
from occupancy.structure.batch import with_one_axis
from occupancy.structure.host import as_array
from occupancy.structure.network import Compressed, compressed
from occupancy.structure.pattern import positions_in
from occupancy.structure.records import Pattern
from occupancy.tensor.segments import each, each_or_zero, normalised, sums


class Inputs(NamedTuple):
    """Flat tables. Those of pairs have L layers or one."""

    upper: Tensor  # or the kernel
    loss: Tensor
    lower: Tensor | None = None  # of a box
    radius: Tensor | None = None  # [pairs of one layer], for a ball
    start: Tensor | None = None
    policy: Tensor | None = None  # None to find the best
    link_loss: Tensor | None = None  # on a box's points, with no derivative


class _Member(NamedTuple):
    links: Compressed
    nature: Nature
    loss: np.ndarray
    slack: float
    scratch: Scratch

    def sweep(self, given: np.ndarray, last: np.ndarray | float) -> tuple[np.ndarray, np.ndarray]:
        """The values `[L + 1, W]` back from the `last`, and the best policy unless one is given."""
        horizon, width, _ = shape = self.links.row_of.shape
        values = np.zeros((horizon + 1, width))
        policy = np.zeros((0, 0, 0) if len(given) else shape)
        values[-1] = last
        if not plan(
            self.links, self.nature, self.loss, given, self.slack, values, policy, self.scratch
        ):
            raise _BadInput
        return values, policy


class _BadInput(Exception):
    pass


def _row_totals(links: Compressed, values: np.ndarray) -> np.ndarray:
    rows = len(links.starts) - 1
    return np.bincount(np.repeat(np.arange(rows), np.diff(links.starts)), values, rows)


class _Valued(NamedTuple):
    values: np.ndarray
    sizes: np.ndarray  # what they would be if no loss cancelled another

    def is_bettered(self, swept: np.ndarray, sign: float) -> bool:
        """Each state is judged by the losses that it meets, and so not by one that is avoided."""
        return bool((sign * (swept - self.values) > 1e-14 * self.sizes).any())


def _is_new(seen: set[bytes], *choice: np.ndarray) -> bool:
    """Policy iteration returns to a choice only through rounding, and is then at its end."""
    count = len(seen)
    seen.add(hashlib.blake2b(b"".join(part.tobytes() for part in choice)).digest())
    return len(seen) > count


def _discounted_values(
    member: _Member, policy: np.ndarray, discount: float, values: np.ndarray
) -> _Valued:
    """Nature's policy iteration, from a guess. Each step values its last choice exactly."""
    links, nature, (_, width, actions) = member.links, member.nature, policy.shape
    (pairs,) = np.nonzero((policy.ravel() != 0) & (links.row_of.ravel() >= 0))
    rows, chance = links.row_of.ravel()[pairs], policy.ravel()[pairs]
    played, owner = positions_in(links.starts, rows)
    senders, seen, found = np.r_[pairs[owner], pairs] // actions, set[bytes](), None
    while True:
        swept = member.sweep(policy, discount * values)[0][0]
        flow = chance[owner] * member.scratch.share[played]
        liked = np.full(len(pairs), np.argmax(nature.sign * values))
        is_new = _is_new(seen, flow, liked)
        if found is not None and not (is_new and found.is_bettered(swept, nature.sign)):
            return found
        moves = discount * np.r_[flow, chance * nature.moved[rows]]
        matrix = csr_array(
            (moves, (senders, np.r_[links.successors[played], liked])), (width, width)
        )
        on_links = flow * (nature.link_loss[0, played] if len(nature.link_loss) else 0.0)
        losses = np.r_[on_links, chance * member.loss.ravel()[pairs]]
        sides = np.stack([np.bincount(senders, t, width) for t in (losses, np.abs(losses))], 1)
        found = _Valued(*factorised(eye_array(width) - matrix, pivots=False).solve(sides).T)
        values = found.values


def _discounted(
    member: _Member, given: np.ndarray, discount: float
) -> tuple[np.ndarray, np.ndarray]:
    """Policy iteration, in which each policy is valued against nature's best reply."""
    values, seen, found = np.zeros(member.links.row_of.shape[1]), set[bytes](), None
    if len(given):
        return _discounted_values(member, given, discount, values).values, given[:0]
    while True:
        swept, policy = member.sweep(given, discount * values)
        is_new = _is_new(seen, policy)
        if found is not None and not (is_new and found.is_bettered(swept[0], -1.0)):
            return values, policy
        found = _discounted_values(member, policy, discount, values)
        values = found.values


class Planning(ImplicitProblem):
    """From `Inputs` to the value `[..., 1]`, all states' values, and the best policy or nothing."""

    reads = (1, 2)

    def __init__(self, pattern: Pattern, discount: float, sign: float, slack: float) -> None:
        self._pattern, self._discount = constants(pattern), discount
        self._sign, self._slack = sign, slack

    def solve(self, *tables: Any) -> Tensors:
        inputs, (horizon, width, actions) = Inputs(*tables), self._pattern.row_of.shape
        arrays = {n: as_array(t) for n, t in inputs._asdict().items() if t is not None}
        axes = np.broadcast_shapes(*(array.shape[:-1] for array in arrays.values()))
        bounds = [as_array(with_one_axis(t)) for t in (inputs.lower, inputs.upper) if t is not None]
        links, positions = compressed(self._pattern, *bounds)
        pairs = horizon * width * actions if inputs.policy is None else 0
        value, values, policies = (np.empty((*axes, size)) for size in (1, horizon * width, pairs))
        if axes:
            arrays = {n: np.broadcast_to(a, (*axes, a.shape[-1])) for n, a in arrays.items()}
        for index in np.ndindex(axes):
            own = {name: array[index] for name, array in arrays.items()}
            member = self._member(own, links, positions)
            given = np.array(own.get("policy", ())).reshape(-1, width, actions)
            try:
                if self._discount < 1:
                    found, policy = _discounted(member, given, self._discount)
                else:
                    found, policy = member.sweep(given, 0.0)
            except _BadInput:
                raise bad_plan(self._pattern, own, self._slack, index) from None
            values[index], policies[index] = found.ravel()[: horizon * width], policy.ravel()
            value[index] = (
                own["start"] @ values[index][:width] if "start" in own else values[index][0]
            )
            if not math.isfinite(value[index][0]):
                raise bad_plan(self._pattern, own, self._slack, index)
        return tuple(torch.from_numpy(a).to(inputs.loss.device) for a in (value, values, policies))

    def _member(self, own: dict[str, np.ndarray], links: Compressed, positions: Any) -> _Member:
        upper, rows = np.minimum(own["upper"][positions], 1.0), len(links.starts) - 1
        lower = np.maximum(own["lower"][positions], 0.0) if "lower" in own else np.zeros(len(upper))
        if not self._sign:  # a kernel is not clipped
            lower = np.maximum(own["upper"][positions], 0.0)
        if not self._sign and self._discount < 1:  # as `normalised` does
            total = np.repeat(_row_totals(links, lower), np.diff(links.starts))
            unit = np.where(np.abs(total - 1) <= self._slack, total, 1.0)
            lower, upper = lower / unit, upper / unit
        moved = np.zeros(rows)
        if "radius" in own:  # a NaN has the row refused
            totals = _row_totals(links, own["upper"][positions])
            moved = np.where(totals <= 1 + self._slack, np.minimum(own["radius"] / 2, 1.0), np.nan)
        link_loss = np.empty((0, 0))
        if "link_loss" in own:
            link_loss = own["link_loss"].reshape(-1, len(own["upper"]))[:, positions].copy()
        scratch = Scratch(
            order=np.arange(len(upper), dtype=np.uint32),
            worth=np.empty(len(upper)),
            share=np.empty(len(upper)),
            spare=np.full(rows, np.nan),
        )
        loss = np.array(own["loss"]).reshape(-1, *links.row_of.shape[1:])
        return _Member(
            links, Nature(lower, upper, moved, link_loss, self._sign), loss, self._slack, scratch
        )

    def near(self, found: Tensors, *tables: Any) -> Callable[..., Tensors]:
        def value(*given: Any) -> Tensors:
            inputs = Inputs(*given)
            reply = self.reply(found[0], inputs)
            policy = found[1] if inputs.policy is None else inputs.policy
            policy, loss = (over_pairs(table, reply.network) for table in (policy, inputs.loss))
            first = values_under(reply, policy, loss)
            start = start_of(inputs.start, reply.network)[..., : first.shape[-1]]
            return ((start * first).sum(-1, keepdim=True),)

        return value

    def reply(self, values: Tensor, inputs: Inputs) -> Reply:
        """Nature's kernel, given all states' values."""
        # A zero may be raised, so it has a derivative too.
        network = network_for(
            self._pattern, self._discount, inputs.upper, with_zeros=inputs.upper.requires_grad
        )
        upper, (horizon, width, _) = each(inputs.upper, network.position), network.shape
        if not self._sign:
            share = normalised(upper, network.row, len(network.offered), self._slack)
            return Reply(network, share, moved=None, liked=None)
        worth = self._sign * values.detach()
        upper = torch.where(upper > 1, 1.0, upper)
        lower, moved, liked = torch.zeros_like(upper), None, None
        if inputs.lower is not None:
            lower = each(inputs.lower, network.position)
            lower = torch.where(lower < 0, 0.0, lower)
        spare = 1 - sums(lower, network.row, len(network.offered))
        if inputs.radius is not None:
            moved = (over_pairs(inputs.radius, network) / 2).clamp_max(1)
            layers = worth.unflatten(-1, (horizon, width))
            if self._discount == 1:  # each layer looks at the next
                layers = torch.nn.functional.pad(layers[..., 1:, :], (0, 0, 0, 1))
            liked = layers.argmax(-1)
            spare = spare - moved
        added = filled(upper - lower, spare, each_or_zero(worth, network.target), network.row)
        return Reply(network, lower + added, moved, liked)
