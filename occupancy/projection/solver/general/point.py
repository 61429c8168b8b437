"""An iterate: a policy and a box's shares, their exact occupancy, and the prices that judge it."""

import math
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from occupancy._base.devices import is_free_to_read
from occupancy._base.segments import each_or_zero
from occupancy._graph.pattern import ROUNDING
from occupancy.projection.solver.constants import LOG_NOISE
from occupancy.projection.solver.general.load import Model
from occupancy.projection.solver.terms import price_at

Record = TypeVar("Record", bound=tuple)
SURFACE = 1e-13  # a row that is this close to a ball's surface is on it
NEAR = 1e-13  # a share this close to its bound, relatively, is at it


class Shares(NamedTuple):
    """How a box's rows split their masses. All are None for a known kernel."""

    share: Any = None
    log_share: Any = None
    free: Any = None  # no bound holds it
    force: Any = None  # a bound's multiplier
    rises: Any = None  # on a ball's surface, the free entries above the centre


class Point(NamedTuple):
    """Logarithms are 0 where no mass can be. The first five fields are `Shares`."""

    share: Any
    log_share: Any
    free: Any
    force: Any
    rises: Any
    log_policy: Tensor
    log_mass: Tensor  # of the states
    log_rows: Tensor
    log_q: Tensor
    price: Tensor  # -phi'(q)
    stiffness: Tensor  # q * phi''(q)
    stationary: Tensor  # of each row: the level at which its mass is optimal


class Prices(NamedTuple):
    """The reduced costs c + G' multipliers - A' potentials.

    Each step moves them. They are not recomputed: a level of 1 may be the difference of two numbers
    near 1e25. `travel` and `bulk` add up the sizes of all that went into them.
    """

    level: Tensor  # each row's mean under its shares
    offer: Any  # of a box's entries, up to a constant for each row
    potential: Tensor  # since the prices were last exact
    travel: Tensor  # of the states
    bulk: Tensor  # of the points

    def scaled(self, factor: Tensor) -> "Prices":
        return Prices._make(None if table is None else table * factor for table in self)


def point_at(model: Model, shares: Shares, log_policy: Tensor, log_mass: Tensor) -> Point:
    log_q = log_rows = torch.where(model.live_rows, model.graph.of_rows(log_mass) + log_policy, 0.0)
    if model.box is not None:
        log_q = torch.where(model.live, model.on_points(log_rows) + shares.log_share, 0.0)
    price, stiffness = price_at(model.weights, model.powers, log_q)
    stationary = price if model.box is None else model.in_rows(shares.share * price)
    if model.causal is not None:
        stationary = stationary - model.causal * log_policy
    return Point(*shares, log_policy, log_mass, log_rows, log_q, price, stiffness, stationary)


def groups_of(point: Point) -> list[Tensor]:
    """The free entries that trade mass among themselves. A ball's surface parts them in two."""
    return [point.free] if point.rises is None else [point.free & ~point.rises, point.rises]


def mean_over(model: Model, point: Point, group: Tensor, table: Tensor) -> Tensor:
    """Each row's mean over a group, or over all of its entries if the group has none."""
    weight = point.share * (group + 1e-100)
    return model.across_rows(weight / model.across_rows(weight).clamp_min(1e-300) * table)


def _compliance(model: Model, point: Point, group: Tensor) -> Tensor:
    """About how much of its row's mass each entry trades with its group, for a unit of price."""
    share = point.share * group
    return (share * (1 - share / model.across_rows(share)) / point.stiffness).where(group, 0.0)


def leading(model: Model, point: Point) -> Tensor:
    """The group that trades most readily. Prices are held relative to it, and keep their digits."""
    if model.ball is None:
        return point.free
    groups = groups_of(point)
    first, second = (model.across_rows(_compliance(model, point, group)) for group in groups)
    return torch.where(second > first, groups[1], groups[0])


def less_mean(model: Model, point: Point, table: Tensor) -> Tensor:
    """A box's table, less each row's mean over its leading group."""
    return (table - mean_over(model, point, leading(model, point), table)) * model.live


def unexplained(model: Model, point: Point, table: Tensor) -> Tensor:
    """A box's table, less the mean of each entry's own group."""
    means = [mean_over(model, point, group, table) for group in groups_of(point)]
    return table - (means[0] if model.ball is None else means[1].where(point.rises, means[0]))


def choose(mask: Tensor, chosen: Record, otherwise: Record) -> Record:
    """`torch.where` over members, for whole records."""
    if is_free_to_read(mask) and mask.all():
        return chosen
    pairs = zip(chosen, otherwise, strict=True)
    return type(chosen)(*(a if a is b else torch.where(mask[:, None], a, b) for a, b in pairs))


def _unbalance(model: Model, point: Point) -> Tensor:
    """How far each row's shares are from a sum of 1."""
    return (model.in_rows(point.share) - 1).abs() * model.live_rows


def moved(model: Model, point: Point, prices: Prices, step: Tensor) -> Prices:
    """After this step of the potentials."""
    graph, offer, bulk = model.graph, None, prices.bulk
    if model.box is None:
        ahead = model.kernel.gather(step)
    else:
        ahead = model.discount * each_or_zero(step, graph.target)
        offer = less_mean(model, point, whole := prices.offer + ahead)
        slip = 1 + model.on_points(_unbalance(model, point)) / ROUNDING  # of the shift
        ahead, bulk = model.in_rows(point.share * ahead), bulk + slip * (offer - whole).abs()
    level = prices.level + (ahead - graph.of_rows(step))
    return Prices(level, offer, prices.potential + step, prices.travel + step.abs(), bulk)


def charged(model: Model, point: Point, prices: Prices, cost: Tensor, size: Tensor) -> Prices:
    """With a cost added to each point, which is a sum of terms of this size."""
    if model.box is None:
        return prices._replace(level=prices.level + cost, bulk=prices.bulk + size)
    level = prices.level + model.in_rows(point.share * cost)
    return prices._replace(level=level, offer=prices.offer + cost, bulk=prices.bulk + size)


def blur(log_q: Tensor) -> Tensor:
    """A mass of exp(-1e6) is known no better than its logarithm."""
    return LOG_NOISE * log_q.abs()


def allowance(model: Model, point: Point) -> tuple[Tensor, Tensor]:
    """The error in a price that moves a mass by the tolerance, for each point and for each row."""
    points = point.stiffness * (model.tolerance + blur(point.log_q))
    points = points if model.firmness is None else points + model.firmness * model.tolerance
    rows = points if model.box is None else model.in_rows(point.share * points)
    if model.causal is not None:  # the causal entropy does not resist errors that add up
        own = (model.tolerance / model.steps).clamp_min(4 * ROUNDING) + blur(point.log_policy)
        own = own + blur(model.graph.of_rows(point.log_mass))
        rows = rows + model.causal * own
    return points, rows


def sides(model: Model, point: Point) -> tuple[Tensor, Tensor]:
    """The entries of a box that could give mass to another, and those that could take some."""
    box, share = model.box, point.share
    moves = model.live & ~model.on_points(box.pinned)
    # What a large share lacks to its bound may be much of a small one that takes the rest.
    smallest = -model.on_points(model.most_in_rows(-share.where(point.free, 1.0)))
    near = NEAR * share.minimum(1e3 * smallest)
    gives = (box.lower == 0) | (share - box.lower > near)
    return moves & gives, moves & ((box.upper == 1) | (box.upper - share > near))


def _exchanges(model: Model, point: Point) -> list[tuple[Tensor, Tensor]]:
    """The pairs of `sides` that may trade. On a ball's surface, one must near the centre."""
    gives, takes = sides(model, point)
    if model.ball is None:
        return [(gives, takes)]
    centre, is_inside = model.ball.centre, _overshoot(model, point) < -SURFACE
    is_above = (point.share > centre * (1 + NEAR)) | (centre == 0)
    is_below = point.share < centre * (1 - NEAR)
    return [(gives & (is_above | is_inside), takes), (gives, takes & is_below)]


def _overshoot(model: Model, point: Point) -> Tensor:
    return model.across_rows((point.share - model.ball.centre).clamp_min(0)) - model.ball.moved


def _released_in_ball(model: Model, point: Point, excess: Tensor, wanted: Tensor) -> Point:
    """Entries leave the centre, and rows leave the surface."""
    allowed, groups = allowance(model, point)[0], groups_of(point)
    below, above = (mean_over(model, point, group, excess) for group in groups)
    is_open = wanted & model.live & (model.across_rows(point.rises.double()) > 0)
    sinks = is_open & (above > below + mean_over(model, point, point.free, allowed))
    falls = is_open & ~point.free & (excess > below + allowed)
    rises = (point.rises | (is_open & ~point.free & (excess < above - allowed))) & ~sinks
    force = point.force.where(~rises, mean_over(model, point, point.rises, point.force))
    free = point.free | sinks | falls | rises
    return point._replace(free=free, force=force.where(~(sinks | falls), 0.0), rises=rises)


def released(model: Model, point: Point, prices: Prices, wanted: Tensor) -> Point:
    """Held entries that the prices pull away from their bounds are free in the next step."""
    if model.box is None:
        return point
    if model.ball is not None:
        return _released_in_ball(model, point, prices.offer - point.price, wanted[:, None])
    (gives, takes), excess = (
        sides(model, point),
        less_mean(model, point, prices.offer - point.price),
    )
    is_pulled = torch.where(excess > 0, gives, takes) & (excess.abs() > allowance(model, point)[0])
    free = point.free | (is_pulled & wanted[:, None])
    return point._replace(free=free, force=point.force.where(~free, 0.0))


def error_of(model: Model, point: Point, prices: Prices) -> Tensor:
    """`[B]`: the worst violation of the optimality conditions, in units of what is allowed."""
    of_points, of_rows = allowance(model, point)
    error = (prices.level - point.stationary).abs() / of_rows
    if model.box is not None:
        excess, noise = prices.offer - point.price, 4 * ROUNDING * prices.offer.abs()
        gain = torch.zeros_like(excess)
        if model.ball is not None:  # the prices of the group that does not lead may be too coarse
            trades = sum(_compliance(model, point, g) for g in groups_of(point)) * point.stiffness
            gain = (1e-3 * noise / of_points).where(trades > 1e-6 * point.share, 0.0)
            gain = gain.maximum(_overshoot(model, point) / SURFACE).where(model.live, 0.0)
        for gives, takes in _exchanges(model, point):
            dearest = model.most_in_rows(torch.where(gives, excess - of_points - noise, -math.inf))
            wanted = (model.on_points(dearest) - excess) / (of_points + noise)
            gain = gain.maximum(wanted.where(takes, 0.0))
        leeway = (model.tolerance * point.share).minimum(1e-8 * (1 - point.share) + 1e-300)
        outside = torch.maximum(model.box.lower - point.share, point.share - model.box.upper)
        outside = (
            outside - 2 * ROUNDING * (point.share + 1e-280 if model.ball is None else 1)
        ) / leeway
        gain = gain.maximum(outside.where(~model.on_points(model.box.pinned), 0.0))
        error = error.maximum(model.most_in_rows(gain)).maximum(_unbalance(model, point) / 1e-12)
    return torch.where(model.live_rows, error, 0.0).amax(1)


def is_in_doubt(model: Model, point: Point, prices: Prices) -> Tensor:
    """`[B]`: whether rounding may have parted the prices from the data by the tolerance."""
    graph, (of_points, of_rows) = model.graph, allowance(model, point)
    own = graph.of_rows(prices.travel)
    if model.box is None:
        size = prices.bulk + own + model.kernel.gather(prices.travel)
        return (model.live & ~(ROUNDING * size <= of_rows)).any(1)
    size = prices.bulk + each_or_zero(prices.travel, graph.target)
    margin = of_points + model.tolerance * prices.offer.abs()
    of_entries = model.live & ~(ROUNDING * size <= margin)
    size = own + model.in_rows(point.share * size)
    return of_entries.any(1) | (model.live_rows & ~(ROUNDING * size <= of_rows)).any(1)
