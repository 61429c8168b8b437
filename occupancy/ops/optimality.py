"""The projection's optimality conditions, stated once, as a Newton step from its answer.

The step is 0, and its derivative in the inputs is the answer's. Its unknowns are the change of
each ln q, a potential for each state and, in a box, each row's change of ln mass and the
multipliers of its sum and of the bounds that hold. All that has no mass is pinned at 0.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from occupancy.ops.implicit import network_for
from occupancy.ops.sparse_solve import SparseSystem
from occupancy.structure.batch import Options, Tables
from occupancy.structure.constants import ROUNDING
from occupancy.structure.network import Network
from occupancy.tensor.regularizer import price_at
from occupancy.tensor.segments import each, each_or_zero, joined, log_sums, maxima, sums

_NEAR = 1e-11  # a share this close to its bound, relatively, is held by it
MAX_EXPONENT = 700.0  # of a flow along a kernel's zero, which must stay finite to give 0


class _Block(NamedTuple):
    """Some entries of the step's matrix."""

    equations: Tensor
    unknowns: Tensor
    values: Tensor


def weights_of(tables: Tables, options: Options) -> Tensor:
    """`[..., points or 1, terms]`."""
    if options.places is None:
        return tables.weights[..., None, :]
    return each(tables.weights, options.places.flatten()).unflatten(-1, options.places.shape)


def start_of(start: Tensor | None, network: Network) -> Tensor:
    """Over all states."""
    if start is None:
        return (torch.arange(network.states, device=network.row.device) == 0).double()
    return torch.nn.functional.pad(start, (0, network.states - start.shape[-1]))


def newton_step(log_q: Tensor, tables: Tables, options: Options) -> Tensor:
    """The change of `log_q`, which is 0 where that is not finite."""
    boxed, values = options.objective.boxed, tables.lower if tables.upper is None else tables.upper
    with_zeros = not boxed and values.requires_grad  # a kernel's zero may be raised
    network = network_for(options.pattern, options.discount, values, with_zeros=with_zeros)
    x = each(log_q, network.point) if boxed else log_q
    live, count = x.isfinite(), x.shape[-1]
    x, points = torch.where(live, x, 0.0), torch.arange(count, device=x.device)

    slope, stiffness = _objective(x, live, tables, options, network)
    blocks, imbalance = _flow(x, live, tables, network, boxed)
    blocks, sides = [_Block(points, points, stiffness), *blocks], [-slope, imbalance]
    if boxed:
        of_rows, misses = _bounds(x, live, tables, network)
        blocks, sides = [*blocks, *of_rows], [*sides, misses]
    equations, unknowns, entries = zip(*blocks, strict=True)
    system = SparseSystem(torch.cat(equations), torch.cat(unknowns), leading=count)
    change = torch.where(live, system(joined(*entries), joined(*sides))[..., :count], 0.0)
    return sums(change, network.point, log_q.shape[-1]) if boxed else change


def _objective(
    x: Tensor, live: Tensor, tables: Tables, options: Options, network: Network
) -> tuple[Tensor, Tensor]:
    """Its slope in each q, and that slope's derivative in ln q."""
    powers, boxed, per_row, _ = options.objective
    weights, cost, log_center = weights_of(tables, options), tables.cost, tables.log_center
    if boxed:
        cost = each(cost, network.row if per_row else network.point)
        weights = weights if options.places is None else weights.index_select(-2, network.point)
        log_center = None if log_center is None else each(log_center, network.point)
    weights = torch.where(live[..., None], weights, 1.0)
    price, stiffness = price_at(weights, powers, x)
    if log_center is not None:
        price = price - price_at(weights, powers, torch.where(live, log_center, 0.0))[0]
    return torch.where(live, cost - price, 0.0), stiffness


def _flow(
    x: Tensor, live: Tensor, tables: Tables, network: Network, boxed: bool
) -> tuple[list[_Block], Tensor]:
    """Outflow = start + discount * inflow, with each state's equation in units of its own mass."""
    count, states = x.shape[-1], network.states
    points, numbers = (torch.arange(n, device=x.device) for n in (count, states))
    state, sender = (network.source, points) if boxed else (points // network.shape[2], network.row)
    unit = maxima(torch.where(live, x, -math.inf), state, states)
    is_reached, target = unit > -math.inf, network.target.clamp_max(states - 1)
    unit = torch.where(is_reached, unit, 0.0)

    chance = torch.ones_like(x) if boxed else each(tables.lower, network.position)
    carries = each(live, sender) & (chance >= 0) & (network.target < states)
    carries = carries & each(is_reached, target)  # a zero that cuts a state off has no derivative
    chance = network.discount * torch.where(carries, chance, 0.0)
    leaving = torch.where(live, x - each(unit, state), -math.inf).exp()
    sent = torch.where(carries, each(x, sender) - each_or_zero(unit, network.target), 0.0)
    sent = torch.where(chance > 0, sent, sent.clamp_max(MAX_EXPONENT))
    arriving, start = chance * sent.exp(), start_of(tables.start, network)
    starts_here = is_reached & (start > 0)
    source = torch.where(starts_here, start, 0.0) * torch.where(starts_here, -unit, 0.0).exp()
    blocks = [
        _Block(points, count + state, live.double()),
        _Block(sender, count + target, -chance),
        _Block(count + state, points, leaving),
        _Block(count + target, sender, -arriving),
        _Block(count + numbers, count + numbers, (~is_reached).double()),
    ]
    return blocks, source + sums(arriving, target, states) - sums(leaving, state, states)


def _bounds(
    x: Tensor, live: Tensor, tables: Tables, network: Network
) -> tuple[list[_Block], Tensor]:
    """A row's entries sum to its mass, and q = bound * mass where a bound holds."""
    count, row, pairs = x.shape[-1], network.row, len(network.offered)
    points, numbers = (torch.arange(n, device=x.device) for n in (count, pairs))
    log_share = torch.where(live, x - each(log_sums(x, live, row, pairs), row), 0.0)
    held, bound = _held(log_share.detach(), x.detach(), live, tables, network)
    ratio = bound * torch.where(held, -log_share, 0.0).exp()  # 1 where it is held
    ones = x.new_ones(pairs)
    mass, total, multiplier = (count + network.states + k * pairs for k in range(3))
    blocks = [
        _Block(points, total + row, live.double()),
        _Block(points, multiplier + points, held.double()),
        _Block(total + numbers, total + numbers, ones),
        _Block(total + row, multiplier + points, bound),
        _Block(mass + row, points, -torch.where(live, log_share, -math.inf).exp()),
        _Block(mass + numbers, mass + numbers, ones),
        _Block(multiplier + points, points, held.double()),
        _Block(multiplier + points, mass + row, -ratio),
        _Block(multiplier + points, multiplier + points, (~held).double()),
    ]
    return blocks, joined(x.new_zeros(2 * pairs), ratio - held.double())


def _held(
    log_share: Tensor, x: Tensor, live: Tensor, tables: Tables, network: Network
) -> tuple[Tensor, Tensor]:
    """The entries that a bound holds, and that bound or 0. One entry of each row stays free."""
    assert tables.upper is not None
    row, pairs = network.row, len(network.offered)
    lower, upper = (
        torch.where(live, each(t, network.position), 0.0) for t in (tables.lower, tables.upper)
    )
    lower, upper = torch.where(lower > 0, lower, 0.0), torch.where(upper < 1, upper, 1.0)
    least, most = (each(sums(bound, row, pairs), row) for bound in (lower, upper))
    is_full = least >= 1 - ROUNDING
    is_pinned = is_full | (most <= 1 + ROUNDING)
    below, above = log_share - lower.detach().log(), upper.detach().log() - log_share
    at_upper = torch.where(is_pinned, ~is_full, above < below)
    is_near = torch.minimum(below, above) <= _NEAR * (1 + 1e-3 * x.abs())
    held = live & (is_pinned | (is_near & ~(at_upper & (upper >= 1))))

    claim = torch.where(live, log_share.exp() + 2 * at_upper + 4 * ~held, -1.0)
    numbers = torch.arange(len(row), device=row.device, dtype=torch.float64)
    firsts = torch.where(claim == each(maxima(claim, row, pairs), row), -numbers, -math.inf)
    held = held & (-numbers != each(maxima(firsts, row, pairs), row))
    total = torch.where(held & is_pinned, torch.where(is_full, least, most), 1.0)
    return held, torch.where(held, torch.where(at_upper, upper, lower), 0.0) / total
