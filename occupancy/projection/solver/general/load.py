"""Check a problem, and mask out all that cannot carry mass."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.sparse import csr_array
from torch import Tensor

from occupancy._base.devices import as_array
from occupancy._base.segments import each, log_sums, maxima, sums
from occupancy._graph.graph import Graph, graph_of, used_values
from occupancy._graph.pattern import ROUNDING, Links
from occupancy.projection.solver.constants import (
    CAUSAL,
    COARSEST_TOLERANCE,
    ENTROPY,
    INFEASIBLE,
    INVALID,
    SOLVED,
    START_SLACK,
)
from occupancy.projection.solver.general.system import Matrix
from occupancy.projection.solver.problem import Ball, Problem, Settings, weights_of_points
from occupancy.projection.solver.terms import price_at, steepness_of, weight_of


class Bounds(NamedTuple):
    """What limits the shares of some rows' links."""

    lower: Tensor
    upper: Tensor
    share: Tensor  # where the row is pinned; 0 for a link that can carry no mass
    pinned: Tensor  # of each row: its shares cannot move
    full: Tensor  # its lower bounds sum to 1


class Model(NamedTuple):
    """A problem as the general executor holds it. Its points are a box's entries, or the rows."""

    graph: Graph
    compiled: bool  # work on the host may use compiled code
    layers: list[Bounds]  # with 1 for B if all members share them
    kernel: Any  # a `Matrix` of a known kernel, times the discount
    box: Any  # a box's `Bounds`, in all layers
    discount: Tensor  # [B or 1, 1]
    steps: Tensor  # [B or 1, 1]: the horizon, or 1 / (1 - discount)
    start: Tensor
    reachable: Tensor
    live_rows: Tensor
    live: Tensor  # the points that can carry mass
    cost: Tensor
    centre: Tensor  # minus the regularizer's slope at the centre
    powers: tuple[float, ...]  # of the separable terms
    weights: Tensor  # [B or 1, points or 1, terms]
    causal: Any  # [B, rows]: the causal entropy's weight, if there is one
    steepness: float
    usage: Tensor  # [K, B, points]
    budget: Tensor  # [K, B]
    tolerance: Tensor  # [B or 1, 1]
    ball: Any = None  # a `Ball`, within the box
    firmness: Any = None  # added to each point's stiffness, where errors count absolutely

    def in_rows(self, points: Tensor) -> Tensor:
        """Each row's sum."""
        return points if self.box is None else sums(points, self.graph.row, self.graph.rows)

    def most_in_rows(self, points: Tensor) -> Tensor:
        return points if self.box is None else maxima(points, self.graph.row, self.graph.rows)

    def on_points(self, rows: Tensor) -> Tensor:
        """The value of each point's row."""
        return rows if self.box is None else each(rows, self.graph.row)

    def across_rows(self, points: Tensor) -> Tensor:
        """Each row's sum, on its points."""
        return self.on_points(self.in_rows(points))

    def own(self, table: Tensor) -> Tensor:
        """From the polytope's points."""
        return table if self.box is None else each(table, self.graph.point)

    def given(self, points: Tensor, size: int, fill: float = 0.0) -> Tensor:
        """On the polytope's points."""
        if self.box is None:
            return points
        filled = points.new_full((len(points), size), fill)
        return filled.scatter(1, self.graph.point.expand(points.shape), points)


def log_policy_of(log_rows: Tensor, live_rows: Tensor, actions: int) -> tuple[Tensor, Tensor]:
    """ln of each live row's part of its state, and ln of the states' masses. Elsewhere 0."""
    log_rows, live = (
        t.reshape(*t.shape[:-1], t.shape[-1] // actions, actions) for t in (log_rows, live_rows)
    )
    is_reached = live.any(-1, keepdim=True)
    scores = torch.where(live, log_rows, torch.where(is_reached, -math.inf, 0.0))
    top = scores.detach().amax(-1, keepdim=True)  # taken out first, so that the parts sum to 1
    rest = (scores - top).exp().sum(-1, keepdim=True).log()
    logs = torch.where(live, (scores - top) - rest, 0.0)
    return logs.reshape(*logs.shape[:-2], logs.shape[-2] * actions), torch.where(
        is_reached, top + rest, 0.0
    )[..., 0]


def likeliest_paths(graph: Graph, log_start: Tensor, log_moves: Tensor) -> Tensor:
    """In a cyclic graph, ln of the weight of each state's heaviest path from the start."""
    from scipy.sparse.csgraph import dijkstra  # slow to import

    members, states = max(len(log_start), len(log_moves)), graph.states
    row, successor, _ = (field.numpy() for field in graph.on_host[0])
    first = np.arange(members)[:, None]
    starts = np.searchsorted(row, graph.actions * np.arange(states)) + first * len(row)
    logs = np.concatenate([as_array(t.expand(members, -1)).ravel() for t in (log_moves, log_start)])
    ends = np.concatenate([(successor + first * states).ravel(), np.arange(members * states)])
    starts = np.concatenate([starts.ravel(), [members * len(row), len(ends)]])
    lengths = np.where(logs > -np.inf, np.maximum(-logs, 1e-300), np.inf)
    edges = csr_array((lengths, ends, starts), (members * states + 1,) * 2)
    found = -dijkstra(edges, indices=members * states)[:-1]  # that state stands before the starts
    return torch.from_numpy(found.reshape(members, states)).to(log_moves.device)


def _bounds(problem: Problem, slack: float, links: Links) -> tuple[Bounds, Tensor, Tensor, Tensor]:
    """A layer's bounds, the members with NaN or too much in them, and the rows with too little."""
    pairs, lower = problem.pattern.row_of[0].numel(), problem.lower
    is_whole = len(links.position) == lower.shape[1]
    lower = lower if is_whole else each(lower, links.position)
    if problem.upper is None:
        lowest, share = torch.nn.functional.pad(lower, (0, 1)).amin(1), lower.clamp_min(0)
        total = sums(share, links.row, pairs)
        full = total >= 1 - slack
        share = share / each(torch.where(full, total, 1.0), links.row)
        excess = (lowest < -slack) | (total.amax(1) > 1 + slack)
        return Bounds(share, share, share, full, full), lowest.isnan(), excess, ~full
    lower, upper = lower.clamp_min(0), each(problem.upper, links.position).clamp_max(1)
    undefined = (lower.isnan() | upper.isnan()).any(1)
    crossed, upper = (lower > upper + slack).any(1), upper.clamp_min(0)
    lower = torch.minimum(lower, upper)
    upper = upper.expand_as(lower)
    least, most = sums(lower, links.row, pairs), sums(upper, links.row, pairs)
    full = least >= 1 - ROUNDING
    share = torch.where(each(full, links.row), lower, upper)
    share = torch.where(share > 0, share / each(torch.where(full, least, most), links.row), 0.0)
    bounds = Bounds(lower, upper, share, full | (most <= 1 + ROUNDING), full)
    return bounds, undefined, crossed | (least > 1 + slack).any(1), most < 1 - slack


def _reachable(links: Matrix, start: Tensor) -> Tensor:
    graph, reached = links.graph, start > 0
    if graph.cyclic:
        reached = reached | (links.spread(graph.of_rows(reached).double()) > 0)
        if reached.all():
            return reached
        return likeliest_paths(graph, start.log(), links.values[0].log()) > -math.inf
    layers = [reached[:, : graph.width]]
    for layer in range(graph.horizon - 1):
        rows = layers[-1][..., None].expand(-1, -1, graph.actions).flatten(1)
        layers.append(links.layer_product(layer, rows.double(), True) > 0)
    return torch.cat(layers, 1)


def on_support(model: Model, kept: Tensor) -> Model:
    """Without the points that are not `kept`, and so without all that only they lead to."""
    graph, live = model.graph, model.live & kept
    if model.box is None:
        links = (each(live, graph.row) & (torch.cat(model.kernel.values, 1) > 0)).double()
    else:
        links = live * model.discount
    reachable = _reachable(Matrix(graph, links), model.start)
    live = live & model.on_points(graph.of_rows(reachable))
    return model._replace(
        reachable=reachable, live=live, live_rows=model.in_rows(live.double()) > 0
    )


def load(problem: Problem, settings: Settings) -> tuple[Model, Tensor]:
    """The model of a flat problem, and each member's status so far."""
    (problem, ball), members, like = problem.as_box(settings.slack), len(problem.cost), problem.cost
    kept = used_values(problem.lower, problem.upper)
    graph = graph_of(problem.pattern, problem.cyclic, kept, like.device)
    checked = graph.once_each(lambda links: _bounds(problem, settings.slack, links))
    layers, undefined, excess, short = map(list, zip(*checked, strict=True))
    infeasible = torch.stack(excess).any(0)
    discount = like.new_ones(1, 1) if problem.discount is None else problem.discount
    start = like.new_ones(1, 1) if problem.start is None else problem.start
    start = torch.nn.functional.pad(start, (0, graph.states - start.shape[1])).expand(members, -1)
    total = torch.where(start >= 0, start, math.nan).sum(1)
    in_range = (discount >= 0) & (discount < 1 if graph.cyclic else discount <= 1)
    is_defined = (total > 0) & (total <= 1 + START_SLACK) & in_range[:, 0]
    is_defined = is_defined & ~torch.stack(undefined).any(0)

    shares = {id(bounds): bounds.share for bounds in layers}
    if problem.discount is not None:
        shares = {key: discount * share for key, share in shares.items()}
    kernel: Any = Matrix(graph, [shares[id(bounds)] for bounds in layers])
    reachable = _reachable(kernel, start)
    live = live_rows = graph.of_rows(reachable) & graph.offered
    box = None
    if problem.boxed:
        infeasible = infeasible | (torch.cat(short, 1) & graph.offered).any(1)
        box, kernel = Bounds(*(torch.cat(parts, 1) for parts in zip(*layers, strict=True))), None
        live = (box.share > 0) & each(live_rows, graph.row)
        lower, upper, share = (torch.where(live, table, 0.0) for table in box[:3])
        box = Bounds(lower, upper, share, box.pinned | ~live_rows, box.full)

    steps = 1 / (1 - discount) if graph.cyclic else like.new_full((1, 1), graph.horizon)
    powers = tuple(power for power in problem.powers if power != CAUSAL)
    # Near 1, the last digit of a Tsallis price moves q by 1 / (1 - power) digits.
    floors = [min(8e-15 / (1 - p), COARSEST_TOLERANCE) for p in powers if 0 <= p < ENTROPY]
    # Where the stiffness may grow with q, a heavy row's leeway is a large error to a light one.
    rounding = 1e-15 if all(0 <= power <= ENTROPY for power in powers) else 3e-17
    tolerance = (rounding * steps).clamp_min(max([settings.tolerance, *floors]))
    none: Any = None
    model = Model(
        graph, settings.backend == "numba", layers, kernel, box, discount, steps, start, reachable,
        live_rows, live, none, none, powers, none, none, steepness_of(powers), none, none,
        tolerance, ball and Ball(*(each(table, graph.position) for table in ball)),
    )  # fmt: skip
    model, is_valid = _with_objective(model, problem)
    status = torch.where(infeasible, INFEASIBLE, torch.where(is_valid, SOLVED, INVALID))
    return model, torch.where(is_defined, status, INVALID)


def _with_objective(model: Model, problem: Problem) -> tuple[Model, Tensor]:
    """Also the members whose costs, weights, centres and constraints are valid."""
    graph, live, members = model.graph, model.live, len(problem.cost)
    places = problem.places
    weights = weights_of_points(problem.weights, None if places is None else model.own(places.T).T)
    weights = weights if places is None else torch.where(live[..., None], weights, 1.0)
    cost = model.on_points(problem.cost) if problem.per_row else model.own(problem.cost)
    cost = torch.where(live, cost, 0.0)
    checks = [torch.where(weights >= 0, weights, math.nan).sum(-1).log(), cost]
    causal = None
    if CAUSAL in problem.powers:
        causal = weight_of(weights, problem.powers, CAUSAL)
        causal = model.most_in_rows(torch.where(live, causal, 0.0)).clamp_min(0)
        causal = graph.of_rows(graph.by_state(causal).amax(-1)).where(model.live_rows, 1.0)
        separable = [weights[..., i, None] for i, p in enumerate(problem.powers) if p != CAUSAL]
        weights = torch.cat([weights[..., :0], *separable], -1)
        checks += [] if model.box is None else [weights.sum(-1).log()]
    centre = torch.zeros_like(cost)
    if problem.log_center is not None:
        log_center = torch.where(live, model.own(problem.log_center), 0.0)
        centre = price_at(weights, model.powers, log_center)[0]
        if causal is not None:
            rows = log_center
            rows = rows if model.box is None else log_sums(rows, live, graph.row, graph.rows)
            centre = centre - model.on_points(
                causal * log_policy_of(rows, model.live_rows, graph.actions)[0]
            )
        centre = torch.where(live, centre, 0.0)
        checks += [log_center, centre]
    usage, budget = cost.new_zeros(0, *cost.shape), cost.new_zeros(0, members)
    if problem.usage is not None and problem.budget is not None:
        usage = problem.usage.reshape(-1, problem.constraints, problem.points).transpose(0, 1)
        usage, budget = (
            torch.where(live, model.own(usage), 0.0),
            problem.budget.T.expand(-1, members),
        )
        checks += [usage.abs().amax(0), budget.T.clamp_max(0)]
    is_valid = torch.stack([(0 * check).sum(1).expand(members) for check in checks]).sum(0) == 0
    fields = {"cost": cost, "centre": centre, "weights": weights, "causal": causal}
    return model._replace(usage=usage, budget=budget, **fields), is_valid
