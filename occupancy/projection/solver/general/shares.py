"""How a box's rows split a given mass among their successors, within their bounds or ball."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from occupancy._base.devices import is_free_to_read
from occupancy._base.segments import each, log_sums, maxima, sums
from occupancy._graph.graph import Graph
from occupancy._graph.pattern import ROUNDING
from occupancy.projection.solver.constants import LEAST_WIDENED, NO_SHARE, QUADRATIC
from occupancy.projection.solver.general.load import Model
from occupancy.projection.solver.general.point import Shares
from occupancy.projection.solver.problem import Ball
from occupancy.projection.solver.terms import demand_at, price_at

_MOST_PIVOTS = 3
_GRID = 2.0**26  # sums of shares that are rounded to its inverse are exact


class _Breakpoints(NamedTuple):
    """Each row's breakpoints, once sorted. Rows are padded to one length, if that wastes little."""

    first: Tensor
    last: Tensor
    slots: Tensor | None  # of the breakpoints in the padded rows
    longest: int


def _runs(graph: Graph) -> _Breakpoints:
    if "runs" not in graph.derived:
        pairs = graph.width * graph.actions
        count = torch.cat([links.row.bincount(minlength=pairs) for links in graph.on_host]).numpy()
        before, longest, slots = count.cumsum() - count, 2 * int(count.max()), None
        first = np.minimum(2 * before, 2 * count.sum() - 1)
        if count.max() <= 3 * count.mean():
            first = longest * np.arange(len(count))
            slots = (first - before).repeat(count) + np.arange(count.sum())
            slots = np.concatenate([slots, slots + count.repeat(count)])
        tables: Any = [first, (first + 2 * count - 1).clip(0), slots]
        tables = [
            t if t is None else torch.from_numpy(t).to(graph.device, non_blocking=True)
            for t in tables
        ]
        graph.derived["runs"] = _Breakpoints._make([*tables, longest])
    return graph.derived["runs"]


def _sorted_in_rows(graph: Graph, breakpoints: Tensor) -> tuple[Tensor, Tensor]:
    """Also the breakpoints as stored, since a compiler may round a second evaluation otherwise."""
    runs = _runs(graph)
    if runs.slots is None:
        ranked, order = breakpoints.sort(1)
        by_row = torch.cat([graph.row] * 2).expand(order.shape).gather(1, order)
        return ranked.gather(1, by_row.sort(dim=1, stable=True).indices), breakpoints
    padded = breakpoints.new_full((len(breakpoints), graph.rows * runs.longest), math.inf)
    padded = padded.scatter(1, runs.slots.expand(breakpoints.shape), breakpoints)
    ranked = padded.reshape(len(padded), graph.rows, runs.longest).sort(-1).values
    return ranked.flatten(1), each(padded, runs.slots)


def _room(model: Model, shares: Tensor, extra: Any) -> Tensor:
    """What they leave of each row. In one sum, a room of 1e-9 would have seven digits."""
    coarse = (shares * _GRID).round() / _GRID
    return (1 - model.in_rows(coarse)) - model.in_rows(shares - coarse) + extra


def _active_bounds(
    model: Model, price: Tensor, log_mass: Tensor, extra: Any
) -> tuple[Tensor, Tensor]:
    """The free entries and those at their upper bound, by bisection over the breakpoints."""
    (lower, upper, *_), regularizer = model.box, (model.weights, model.powers)
    # An entry leaves its upper bound, then meets its lower one, as all prices are lifted.
    leaves, meets = (
        torch.where(bound > 0, price_at(*regularizer, log_mass + bound.log())[0] - price, math.inf)
        for bound in (upper, lower)
    )
    breakpoints, both = _sorted_in_rows(model.graph, torch.cat([leaves, meets], 1))
    leaves, meets = (both.narrow(1, part * price.shape[1], price.shape[1]) for part in range(2))
    first, last, _, longest = _runs(model.graph)
    found, spare = first.expand(len(price), -1), _room(model, lower, extra)
    spare = spare - ROUNDING * (spare if model.ball is None else 1)
    for bit in reversed(range((longest - 1).bit_length())):
        candidate = torch.minimum(found + (1 << bit), last)
        of_row = breakpoints.gather(1, candidate)
        lift = model.on_points(of_row)
        wanted = torch.exp(demand_at(*regularizer, price + lift)[0] - log_mass)
        shares = torch.where(meets <= lift, lower, wanted.clamp(lower, upper))
        shares = torch.where(leaves >= lift, upper, shares)
        enough = (model.in_rows(shares - lower) >= spare) & (of_row < math.inf)
        found = torch.where(enough, candidate, found)
    lift = model.on_points(breakpoints.gather(1, found))
    # Huge prices round an entry's two breakpoints into one.
    free = (leaves <= lift) & ((meets > lift) | (leaves == lift))
    return free & model.live & (lower < upper), (leaves > lift) & model.live


def best_shares(model: Model, price: Tensor, log_rows: Tensor) -> Shares:
    """The shares that minimise price.q + phi(q) for each row's mass.

    On a ball's surface, the entries above the centre share what may move, and those below give it.
    """
    inside = _in_box(model, price, log_rows)
    if model.ball is None:
        return inside
    centre, moved = model.ball
    is_out = model.across_rows((inside.share - centre).clamp_min(0)) > moved
    if is_free_to_read(is_out) and not is_out.any():
        return inside._replace(rises=is_out)
    extra, parts = model.most_in_rows(moved.where(is_out, 0.0)).clamp_min(0), []
    for sign, side in ((1, torch.maximum), (-1, torch.minimum)):
        lower, upper = (side(bound, centre).where(is_out, bound) for bound in model.box[:2])
        part = model._replace(box=model.box._replace(lower=lower, upper=upper))
        parts.append(_in_box(part, price, log_rows, sign * extra))
    above, below = parts
    rises = is_out & above.free
    share, log_share = (a.where(rises, b) for a, b in zip(above[:2], below[:2], strict=True))
    force = price - price_at(model.weights, model.powers, model.on_points(log_rows) + log_share)[0]
    falls = below.free & ~rises
    force = force - model.on_points(model.most_in_rows(force.where(falls, -math.inf)))
    force = force.where(model.live & is_out & ~falls, 0.0).nan_to_num(0.0, 0.0, 0.0)
    return Shares(share, log_share, rises | falls, force, rises)


def _in_box(model: Model, price: Tensor, log_rows: Tensor, extra: Any = 0.0) -> Shares:
    """Each row's shares sum to 1 + `extra`."""
    box, graph, regularizer = model.box, model.graph, (model.weights, model.powers)
    total, most, of_row = model.in_rows, model.most_in_rows, model.on_points
    log_mass = of_row(log_rows)
    if not model.steepness:  # the prices are linear in a logarithm that would drown the shares
        below, log_mass = (log_mass + 200).clamp_max(0), log_mass.clamp_min(-200)
        slope = price_at(*regularizer, log_mass)[1] * model.live
        price = price + (slope - of_row(most(slope))) * below
    for _ in range(_MOST_PIVOTS):  # prices relative to a free entry's keep the free ones' digits
        free, at_upper = _active_bounds(model, price, log_mass, extra)
        held = torch.where(free, 0.0, torch.where(at_upper, box.upper, box.lower))
        log_room = of_row(_room(model, held, extra).clamp_min(1e-300).log())
        log_free = log_mass + log_room
        alone, stiffness = price_at(*regularizer, log_free)
        bargain = torch.where(free, alone - price, -math.inf)
        pivot = of_row(
            most(torch.where(free & (bargain == of_row(most(bargain))), -price, -math.inf))
        )
        price = price + pivot.nan_to_num(neginf=0.0)
        if not (is_free_to_read(price) and (free & (pivot.abs() > 100 * stiffness)).any()):
            break
    lift = most(torch.where(free, alone - price, -math.inf))
    bend = model.steepness if len(model.powers) == 1 and model.powers[0] >= 0 else 0.0
    bend = -1.0 if QUADRATIC in model.powers else bend  # the power of the total that is convex
    for _ in range(
        40 if is_free_to_read(price) else 6
    ):  # from the left, Newton's method is monotone
        log_q, stiffness = demand_at(*regularizer, torch.where(free, price + of_row(lift), alone))
        log_total = log_sums(log_q - log_free, free, graph.row, graph.rows)
        log_share = torch.where(free, log_q - log_free - of_row(log_total), -math.inf)
        slope = total(torch.exp(log_share) / stiffness)
        if (
            is_free_to_read(price)
            and not (log_total.abs() > 1e-13 + ROUNDING * slope * lift.abs()).any()
        ):
            break
        lift = lift + (torch.expm1(bend * log_total) / bend if bend else log_total) / slope
    pinned, log_share = of_row(box.pinned), log_share + log_room
    share = torch.where(pinned, box.share, torch.where(free, log_share.exp(), held))
    log_share = torch.where(free & ~pinned, log_share, share.log()).where(model.live, 0.0)
    force = price + of_row(lift) - price_at(*regularizer, log_mass + log_share)[0]
    return Shares(share, log_share, free & ~pinned, force.where(model.live & ~(free | pinned), 0.0))


def holding(model: Model, held: Tensor, share: Tensor) -> Model:
    """The same box, with these entries fixed at these shares."""
    lower, upper = (torch.where(held, share, bound) for bound in model.box[:2])
    return model._replace(box=model.box._replace(lower=lower, upper=upper))


def first_of_largest(graph: Graph, claim: Tensor) -> Tensor:
    """One entry of each row."""
    row, rows = graph.row, graph.rows
    numbers = torch.arange(len(row), device=row.device, dtype=torch.float64)
    firsts = torch.where(claim == each(maxima(claim, row, rows), row), -numbers, -math.inf)
    return -numbers == each(maxima(firsts, row, rows), row)


def face_of_ball(
    graph: Graph, log_share: Tensor, live: Tensor, ball: Ball, near: Tensor
) -> tuple[Tensor, Tensor]:
    """Of the rows on the surface: the entries at the centre, and those above it."""

    def total(table: Tensor) -> Tensor:
        return each(sums(table.double(), graph.row, graph.rows), graph.row)

    (centre, moved), near = (table.detach() for table in ball), near.clamp_max(1e-6)
    share, gap = torch.where(live, log_share.exp(), 0.0), log_share - centre.log()
    rises, falls = live & (gap > near), live & (gap < -near)
    is_on = total((share - centre).clamp_min(0)) >= moved - 0.1 * total(share * near)
    is_on = is_on & live & (moved < 1)
    # A row that has given all that it could stays so in a larger ball: see `corners.py`.
    is_on = is_on & ((total(share * falls) >= NO_SHARE) | (moved <= LEAST_WIDENED))
    # With next to no radius, the most that can be told is the centre.
    is_parted = (total(rises) > 0) & (total(falls) > 0)
    is_pinned = is_on & (moved < 1e-6) & ~is_parted & ~first_of_largest(graph, share)
    return (is_on & is_parted & ~(rises | falls)) | (
        is_pinned & (centre > 0)
    ), is_on & is_parted & rises


def held_entries(
    graph: Graph,
    log_share: Tensor,
    live: Tensor,
    lower: Tensor,
    upper: Tensor,
    near: Tensor | float,
) -> tuple[Tensor, Tensor]:
    """The entries that a bound holds, and that bound or 0. One entry of each row stays free.

    A share is held if it is relatively `near` its bound. A row with no room is its bounds over
    their sum. The bound is differentiable.
    """
    row, rows = graph.row, graph.rows
    lower = torch.where(live & (lower > 0), lower, 0.0)
    # An entry that a quadratic term has emptied is still room.
    upper = torch.where(upper > 0, torch.where(upper < 1, upper, 1.0), 0.0)
    least, most = (each(sums(bound, row, rows), row) for bound in (lower, upper))
    is_full = least >= 1 - ROUNDING
    is_pinned = is_full | (most <= 1 + ROUNDING)
    below, above = log_share - lower.detach().log(), upper.detach().log() - log_share
    at_upper = torch.where(is_pinned, ~is_full, above < below)
    is_near = torch.where(upper < 1, torch.minimum(below, above), below) <= near
    held = live & (is_pinned | is_near)

    claim = torch.where(live, log_share.exp() + 2 * at_upper + 4 * ~held, -1.0)
    held = held & ~first_of_largest(graph, claim)
    total = torch.where(held & is_pinned, torch.where(is_full, least, most), 1.0)
    return held, torch.where(held, torch.where(at_upper, upper, lower), 0.0) / total
