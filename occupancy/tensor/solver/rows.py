"""Every row's best response to the potentials.

The compiled code nests three loops here. This code runs one, whose every turn finds the active
bounds by bisection, improves the shares and, where those are good enough, moves the mass.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from occupancy.structure.constants import MAX_LOG_MASS, ROUNDING
from occupancy.tensor.regularizer import demand_at, price_at
from occupancy.tensor.solver.graph import Segments, any_in_member
from occupancy.tensor.solver.load import Bounds, Loaded, Settings

MAX_TURNS = 60


class Rows(NamedTuple):
    """The fields of `structure/records.py`. The first five are of a box's entries."""

    price: Tensor
    share: Tensor
    log_share: Tensor
    compliance: Tensor  # positive exactly where an entry is free
    at_upper: Tensor
    level: Tensor
    log_mass: Tensor
    stiffness: Tensor


class Box(NamedTuple):
    """The fixed data of a box's rows, in one layer or in all."""

    rows: Segments
    bounds: Bounds
    live: Tensor
    live_rows: Tensor
    weights: Tensor


def whole_box(loaded: Loaded) -> Box:
    return Box(loaded.graph.rows, loaded.box, loaded.live, loaded.live_rows, loaded.weights)


def _active_bounds(
    box: Box, settings: Settings, price: Tensor, log_mass: Tensor
) -> tuple[Tensor, Tensor]:
    """The free entries and those at their upper bound, by bisection over the breakpoints."""
    rows, lower, upper, weights = box.rows, box.bounds.lower, box.bounds.upper, box.weights
    # An entry leaves its upper bound, then meets its lower one, as all prices are lifted.
    leaves, meets = (
        torch.where(
            bound > 0,
            price_at(weights, settings.powers, log_mass + bound.log())[0] - price,
            math.inf,
        )
        for bound in (upper, lower)
    )
    breakpoints, order = torch.cat([leaves, meets], 1).sort(1)
    by_row = torch.cat([rows.owner, rows.owner]).expand(order.shape).gather(1, order)
    breakpoints = breakpoints.gather(1, by_row.sort(dim=1, stable=True).indices)
    last = (2 * (rows.first + rows.size) - 1).clamp_min(0)
    found = torch.minimum(2 * rows.first, last).expand(len(price), -1)
    for bit in reversed(range((2 * rows.longest - 1).bit_length())):
        candidate = torch.minimum(found + (1 << bit), last)
        of_row = breakpoints.gather(1, candidate)
        lift = rows.each(of_row)
        wanted = torch.exp(demand_at(weights, settings.powers, price + lift)[0] - log_mass)
        shares = torch.where(meets <= lift, lower, wanted.clamp(lower, upper))
        shares = torch.where(leaves >= lift, upper, shares)
        enough = (rows.total(shares) >= 1 - ROUNDING) & (of_row < math.inf)
        found = torch.where(enough, candidate, found)
    lift = rows.each(breakpoints.gather(1, found))
    # Huge prices round an entry's two breakpoints into one.
    free = (leaves <= lift) & ((meets > lift) | (leaves == lift))
    return free & box.live, (leaves > lift) & box.live


def improve_shares(box: Box, settings: Settings, rows: Rows) -> tuple[Rows, Tensor]:
    """Move the shares towards the best for each row's mass. Also returns how far off they are."""
    weights, powers, price, bounds = box.weights, settings.powers, rows.price, box.bounds
    total, most, each = box.rows.total, box.rows.most, box.rows.each
    log_mass = each(rows.log_mass)
    free, at_upper = _active_bounds(box, settings, price, log_mass)
    held = torch.where(free, 0.0, torch.where(at_upper, bounds.upper, bounds.lower))
    log_remaining = each(torch.log(1 - total(held)))
    log_free = log_mass + log_remaining

    alone = price_at(weights, powers, log_free)[0]
    bargain = torch.where(free, alone - price, -math.inf)
    lift = box.rows.least(torch.where(bargain == each(most(bargain)), price, math.inf))
    price = price - each(lift)
    least_lift = most(torch.where(free, alone - price, -math.inf))
    bend = settings.steepness if len(powers) == 1 else 0.0
    for steps_left in range(3, -1, -1):
        lift = torch.maximum(lift, least_lift)
        log_q, stiffness = demand_at(weights, powers, torch.where(free, price + each(lift), 1.0))
        log_share = torch.where(free, log_q - log_free, -math.inf)
        log_total = box.rows.log_total(log_share)
        log_share = log_share - each(log_total)
        if steps_left:
            slope = total(torch.exp(log_share) / stiffness)
            lift = lift + (torch.expm1(bend * log_total) / bend if bend else log_total) / slope

    log_share = torch.where(free, log_share + log_remaining, held.log())
    share = torch.where(free, log_share.exp(), held)
    outside = torch.maximum(bounds.lower - share, share - bounds.upper) - 2 * ROUNDING
    outside = torch.where(outside > 0, outside / share.clamp_min(1e-300), 0.0)
    error, pinned = torch.maximum(log_total.abs(), most(outside)), each(bounds.pinned)
    improved = rows._replace(
        price=torch.where(pinned | ~box.live, rows.price, price + each(lift)),
        share=torch.where(pinned, rows.share, share),
        log_share=torch.where(pinned, rows.log_share, log_share),
        compliance=torch.where(free & ~pinned, 1 / stiffness, 0.0),
        at_upper=torch.where(pinned, rows.at_upper, at_upper),
    )
    return improved, torch.where(bounds.pinned, 0.0, error)


def free_totals(rows: Segments, share: Tensor, compliance: Tensor) -> tuple[Tensor, Tensor]:
    """The sum of the free shares, and 1 / sum(share * compliance) or 0 if none is free."""
    total = rows.total(share * compliance)
    free_share = rows.total(torch.where(compliance > 0, share, 0.0))
    return free_share, torch.where(total > 0, 1 / total, 0.0)


def linearise(box: Box, settings: Settings, rows: Rows) -> tuple[Tensor, Tensor, Tensor]:
    """Each row's stationary level and its stiffness, and the stiffness of each entry."""
    log_q = torch.where(box.live, box.rows.each(rows.log_mass) + rows.log_share, 0.0)
    price, curvature = price_at(box.weights, settings.powers, log_q)
    free_share, spread = free_totals(box.rows, rows.share, rows.compliance)
    stiffness = box.rows.total(torch.where(rows.compliance > 0, 0.0, rows.share * curvature))
    stiffness = torch.where(box.live_rows, stiffness + free_share * free_share * spread, 1.0)
    return box.rows.total(rows.share * price), stiffness, curvature


class Response(NamedTuple):
    rows: Rows
    inside: Tensor  # [B]: each of the member's rows has a minimum, and it was found
    turns: Tensor  # [B]: how many that took, or twice those allowed if they were too few


def respond(
    loaded: Loaded, settings: Settings, start: Rows, wanted: Tensor, turns: int = MAX_TURNS
) -> Response:
    """Minimise the Lagrangian over each row of the `wanted` members.

    A box takes so many `turns`, or on the CPU as few of them as it needs.
    """
    needed = torch.zeros_like(loaded.cost_range)
    if not loaded.graph.boxed:
        log_mass, stiffness = demand_at(loaded.weights, settings.powers, start.level)
        rows = start._replace(
            log_mass=torch.where(loaded.live_rows, log_mass, 0.0),
            stiffness=torch.where(loaded.live_rows, stiffness, 1.0),
        )
        return Response(rows, rows.log_mass.amax(1) < MAX_LOG_MASS, needed)

    rows, steepness, box = start, settings.steepness, whole_box(loaded)
    low, high = torch.full_like(rows.level, -math.inf), torch.full_like(rows.level, math.inf)
    unsettled = wanted
    for _ in range(turns):
        needed = needed + (wanted & unsettled)
        rows, error = improve_shares(box, settings, rows)
        level = start.level + box.rows.total((rows.share - start.share) * rows.price)
        stationary, stiffness, _ = linearise(box, settings, rows)
        rows = rows._replace(level=level, stiffness=stiffness)
        excess = (level - stationary) / stiffness
        noise = 1e-13 + 8e-15 * rows.log_mass.abs() + 4e-15 * stationary.abs() / stiffness
        exact = error <= noise
        settled = (exact & ((excess.abs() <= noise) | (high - low <= noise))) | ~loaded.live_rows
        lost = ~(rows.log_mass < MAX_LOG_MASS) | excess.isnan()
        if settings.bounded:
            lost = lost | (exact & (level <= 0))
        wanted = wanted & ~any_in_member(lost & loaded.live_rows)
        unsettled = any_in_member(~settled)
        if wanted.is_cpu and not (wanted & unsettled).any():
            break

        moves = ~settled & (exact | (error <= 1e-3 * excess.abs().clamp_max(1)))
        high = torch.where(moves & (excess > 0), rows.log_mass, high)
        low = torch.where(moves & (excess < 0), rows.log_mass, low)
        if steepness > 0:
            excess = torch.log1p((steepness * excess).clamp_min(-0.99)) / steepness
        target = rows.log_mass - excess
        target = torch.where((low < target) & (target < high), target, 0.5 * (low + high))
        rows = rows._replace(log_mass=torch.where(moves, target, rows.log_mass))
    needed = torch.where(wanted & unsettled, min(2 * turns, MAX_TURNS), needed)
    return Response(rows, wanted & ~unsettled, needed)
