"""Primitives that make a run's polytope of occupancy measures from what it knows.

Compiled code lists each run's own links. Tensor operations need one pattern for all runs, so there
the tables are dense.
"""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from occupancy._graph.pattern import Pattern, dense_pattern, packed
from occupancy.planning.values import DenseSteps, occupancies, sparse_steps, values_of
from occupancy.rules.language import WHOLE, Like, Operand, Value, lift, machine
from occupancy.rules.primitives import polytopes_jit as compiled
from occupancy.rules.primitives.counts import on_links_torch
from occupancy.rules.primitives.sets import dense, dense_box
from occupancy.rules.records import REMOTE, Counts, Grouping, Intervals, played_links
from occupancy.rules.tracer import Tracer

_INDEX = np.dtype(np.int32)


class RunPolytope(NamedTuple):
    pattern: Pattern  # of tensors that all runs share, or of a traced run's values
    lower: Value  # a known kernel is both bounds
    upper: Value
    boxed: bool
    barrier_weights: Operand = None  # of a lumped box


def _dense(available: np.ndarray, widths: Any) -> Pattern:
    masks = (torch.tensor(table, device="cpu") for table in (available, widths))
    return dense_pattern(*masks, shared=False)


def _own(pairs: tuple[int, ...], rows: int, links: int, widths: np.ndarray, played: int) -> Pattern:
    """A traced run's, for a primitive to fill in."""
    tables = Like(pairs, _INDEX), Like((rows + 1,), WHOLE), Like((links,), _INDEX)
    return Pattern(*tables, widths, 0, played)


def known(pattern: Pattern, values: Value) -> RunPolytope:
    """The pair occupancies under a kernel that is given."""
    return RunPolytope(pattern, values, values, boxed=False)


def box(grouping: Grouping, bounds: Intervals) -> RunPolytope:
    """The triple occupancies under all kernels of the set."""
    like = Like((*grouping.available.shape, grouping.available.shape[1]))
    inputs = (grouping, bounds)
    lower, upper = machine().call(compiled.dense_box, dense_box, inputs, (like, like))
    return RunPolytope(_dense(*grouping[:2]), lower, upper, boxed=True)


def lumped_box(grouping: Grouping, bounds: Intervals) -> RunPolytope:
    """`box`, with all of a row's successors that are not listed as one.

    That one is an added state, number W of its layer. Its only action may lead anywhere.

    Nearly all mass passes through the start's lumps and from one added state to the next. Under
    the log barrier these entries weigh W A, or their tiny prices would stall Newton's method.
    """
    (horizon, width, actions), inputs = grouping.available.shape, (grouping, bounds)
    widths = np.r_[1, [width + 1] * (horizon - 1), 1].astype(WHOLE)
    pairs = (horizon, width + 1, actions)
    if not isinstance(machine(), Tracer):
        available = np.pad(grouping.available, ((0, 0), (0, 1), (0, 0)))
        available[1:, width, 0] = True
        lower, upper, weights = machine().call(None, _lumped_box_torch, inputs, ())
        return RunPolytope(_dense(available, widths), lower, upper, True, weights)
    rows = int(np.prod(pairs))
    links = rows + horizon * width + played_links(grouping, bounds.lower.shape[0])
    outputs = (_own(pairs, rows, links, widths, links), *[Like((links,))] * 3)
    pattern, lower, upper, weights = machine().call(
        compiled.lumped_box, _lumped_box_torch, inputs, outputs
    )
    return RunPolytope(pattern, lower, upper, True, weights)


def _lumped_box_torch(grouping: Grouping, bounds: Intervals) -> tuple[Tensor, Tensor, Tensor]:
    """`[n, L, W + 1, A, W + 1]`. An entry that the compiled box does not list has the bounds 0."""
    counts, nothing = bounds.counts, torch.zeros_like(bounds.unseen)
    lower, upper = dense_box(grouping, bounds)
    listed = dense(grouping, counts, torch.ones_like(bounds.upper), nothing)
    lump = (upper * (1 - listed)).sum(-1, keepdim=True).clamp_max(1)
    lower, upper = pad(lower, (0, 1)), torch.cat([upper * listed, lump], -1)
    lower, upper = (pad(bound, (0, 0, 0, 0, 0, 1)) for bound in (lower, upper))
    anything = torch.zeros(upper.shape[1:], dtype=upper.dtype, device="cpu")
    weights = torch.ones_like(anything)
    weights[0, :, :, -1] = weights[:, -1, :, -1] = (anything.shape[1] - 1) * anything.shape[2]
    anything[-1, :, :, 0] = anything[:-1, -1, 0, -1] = 1.0
    for k, count in enumerate(grouping.widths[1:-1]):
        anything[k, -1, 0, :count] = 1.0
    is_open = (torch.arange(len(anything), device=upper.device) < len(anything) - 1).view(
        -1, 1, 1, 1
    )
    upper = upper * is_open + anything.to(upper.device)
    return lower * is_open, upper, weights.to(upper.device).expand_as(upper)


def estimated(
    grouping: Grouping, counts: Counts, chances: Value, uniform: Operand = None
) -> RunPolytope:
    """The pair occupancies under the kernel with these chances on its links.

    The rows that `uniform` `[rows]` marks are uniform instead. What a row lacks to 1 ends the
    episode, and so does all that would go to a state too remote for float64.
    """
    horizon, width, actions = pairs = grouping.available.shape
    marks = lift(np.zeros(counts.starts.shape[0] - 1) if uniform is None else uniform)
    inputs = (grouping, counts, chances, marks)
    if not isinstance(machine(), Tracer):
        return known(_dense(*grouping[:2]), machine().call(None, _kernel_torch, inputs, ()))
    links = horizon * width + played_links(grouping, chances.shape[0])
    played = links if uniform is None else horizon * width * actions * width
    pattern = _own(pairs, horizon * (width * actions + 1), links, grouping.widths, played)
    outputs, scratch = (pattern, Like((links,))), (Like((2, width)),)
    return known(*machine().call(compiled.listed_kernel, _kernel_torch, inputs, outputs, scratch))


def _kernel_torch(grouping: Grouping, counts: Counts, chances: Tensor, uniform: Tensor) -> Tensor:
    table = dense(grouping, counts, chances, torch.zeros_like(uniform))
    evenly = dense(
        grouping, counts, on_links_torch(counts.starts, uniform, chances.shape[1]), uniform
    )
    table = table + evenly / evenly.sum(-1, keepdim=True).clamp_min(1)
    layers, likeliest = [], torch.ones_like(table[:, 0, 0, 0])
    for k in range(table.shape[1]):
        layer = table[:, k]
        likeliest = (likeliest[:, :, None, None] * layer.detach()).amax((1, 2))
        kept = likeliest > REMOTE
        layers.append(layer * kept[:, None, None, :])
        likeliest = likeliest * kept
    return torch.stack(layers, 1)


def advantages(polytope: RunPolytope, policy: Value, loss: Value) -> Value:
    """Q - V of a policy, under the kernel of an `estimated` polytope."""
    inputs: tuple = (polytope.lower, policy, loss)
    if isinstance(machine(), Tracer):
        inputs = (polytope.pattern, *inputs)
    outputs, scratch = (Like(loss.shape),), (Like((2, loss.shape[1])),)
    return machine().call(compiled.advantages, _advantages_torch, inputs, outputs, scratch)


def _advantages_torch(kernel: Tensor, policy: Tensor, loss: Tensor) -> Tensor:
    q_values, values = values_of(DenseSteps(kernel), policy, loss)
    return q_values - values.unsqueeze(-1)


def occupancy_of(polytope: RunPolytope, policy: Value) -> Value:
    """q(s, a) of a policy, under the kernel of a `known` polytope."""

    def in_torch(_: Any, kernel: Tensor, policy: Tensor) -> Tensor:
        return occupancies(sparse_steps(polytope.pattern, kernel), policy)

    arrays = packed(polytope.pattern, None)[0]
    inputs, scratch = (arrays, polytope.lower, policy), (Like((2, policy.shape[1])),)
    return machine().call(compiled.occupancy_of, in_torch, inputs, (Like(policy.shape),), scratch)


def with_width(table: Value, width: int) -> Value:
    """`[L, width, A]`: cut, or padded with zeros."""
    like = Like((table.shape[0], width, table.shape[2]))
    return machine().call(compiled.with_width, _with_width_torch, (table, width), (like,))


def _with_width_torch(table: Tensor, width: int) -> Tensor:
    return pad(table, (0, 0, 0, width - table.shape[2]))
