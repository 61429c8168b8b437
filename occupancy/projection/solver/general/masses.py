"""The states' masses under a policy, as logarithms. Each is accurate on its own, however small."""

import math

import torch
from torch import Tensor

from occupancy._base.devices import is_free_to_read
from occupancy._base.segments import each, each_or_zero, log_sums, maxima, sums
from occupancy.projection.solver.constants import LEAST_UNDIVIDED_MASS, LOG_NOISE
from occupancy.projection.solver.general.linear import Algebra
from occupancy.projection.solver.general.load import Model, likeliest_paths
from occupancy.projection.solver.general.system import Goal, Matrix, System

_MOST_ROUNDS = 60


def log_chances(model: Model, log_share: Tensor | None) -> list[Tensor]:
    """ln of the discount times each link's share, for each layer."""
    if log_share is not None:
        logs = torch.where(model.live, log_share + model.discount.log(), -math.inf)
        return [logs[:, span] for span in model.graph.spans]
    distinct = {id(values): values for values in model.kernel.values}
    logs_of = {key: values.log() for key, values in distinct.items()}
    return [logs_of[id(values)] for values in model.kernel.values]


def log_moves(model: Model, log_policy: Tensor, log_share: Tensor | None) -> Tensor:
    """ln of the part of its state's mass that each link passes on."""
    sent = each(torch.where(model.live_rows, log_policy, -math.inf), model.graph.row)
    return sent + torch.cat(log_chances(model, log_share), 1)


def arrivals(model: Model, moves: Tensor, log_mass: Tensor) -> tuple[Tensor, Tensor]:
    """Each link's flow in its successor's unit, and each state's ln(inflow / mass).

    A state whose inflow exceeds its mass takes the inflow as its unit. With logarithms of 1e30
    that happens by rounding alone.
    """
    graph = model.graph
    logs = moves + (each(log_mass, graph.source) - each_or_zero(log_mass, graph.target))
    source = model.start.log() - log_mass
    top = maxima(logs, graph.target, graph.states + 1)[:, :-1].maximum(source).clamp_min(-1e300)
    parts = torch.exp(logs - each_or_zero(top, graph.target)).where(
        graph.target < graph.states, 0.0
    )
    total = sums(parts, graph.target, graph.states + 1)[:, :-1] + torch.exp(source - top)
    gap = torch.where(model.reachable, top + total.log(), 0.0)
    unit = torch.where(gap > 0, 1 / total, top.exp()).where(model.reachable, 0.0)
    return parts * each_or_zero(unit, graph.target), gap


def _layer_by_layer(model: Model, log_policy: Tensor, log_share: Tensor | None) -> Tensor:
    graph, layers = model.graph, [model.start[:, : model.graph.width].log()]
    policies = torch.where(model.live_rows, log_policy, -math.inf)
    policies = policies.reshape(-1, graph.horizon, graph.width, graph.actions)
    for k, chances in enumerate(log_chances(model, log_share)[:-1]):
        row, successor, _ = graph.layers[k]
        sent = each((layers[-1][..., None] + policies[:, k]).flatten(1), row) + chances
        layers.append(log_sums(sent, sent > -math.inf, successor, graph.width))
    return torch.cat(layers, 1).where(model.reachable, 0.0)


def _in_logarithms(model: Model, algebra: Algebra, moves: Tensor, wanted: Tensor) -> Tensor:
    """Newton's method on ln(inflow / mass) = 0. It is convex, so from below none overshoots."""
    graph, ones = model.graph, torch.ones_like(model.start)
    log_mass = likeliest_paths(graph, model.start.log(), moves).where(model.reachable, 0.0)
    is_near = torch.zeros_like(wanted[:, None])
    for _ in range(_MOST_ROUNDS):
        flows, gap = arrivals(model, moves, log_mass)
        gap = torch.where(gap.abs() > 0.01 * LOG_NOISE * log_mass.abs(), gap, 0.0)
        # Once the units are near, the linear equations cannot overflow, and are quicker.
        is_linear = is_near & (gap.abs() < 2)
        flows = flows * each(torch.where(is_linear, gap.clamp_min(0).exp(), 1.0), graph.target)
        modes = (log_mass.exp() * model.reachable, ones)
        system = System(ones[..., None].expand(-1, -1, graph.actions), Matrix(graph, flows), modes)
        step = algebra(system).solve(torch.where(is_linear, gap.expm1(), gap), True)
        step = torch.where(is_near & (step > -0.9), step.log1p(), step)
        log_mass, size = log_mass + step, step.abs() - LOG_NOISE * log_mass.abs()
        size = size.amax(1, keepdim=True)
        if not (wanted & (size[:, 0] > 1e-6)).any():
            break
        is_near = size < 2
    return log_mass


def chain_of(model: Model, log_policy: Tensor, share: Tensor | None) -> System:
    """I - discount * P under a policy, and in a box under its shares."""
    kernel = model.kernel if share is None else Matrix(model.graph, model.discount * share)
    ones = model.reachable.double()
    return System(model.graph.by_state(log_policy.exp() * model.live_rows), kernel, (ones, ones))


def _missing_factor(model: Model, policy: Tensor, mass: Tensor) -> Tensor:
    """A discount near 1 magnifies rounding along one mode, whose size is known: all mass leaves."""
    graph, rows, leak = model.graph, model.layers[0], 1 - model.discount
    if model.box is None:
        lost = (1 - sums(rows.share, graph.row, graph.rows)).where(~rows.full, 0.0)
        leak = leak + model.discount * (policy * graph.by_state(lost)).sum(-1)
    return model.start.sum(1, keepdim=True) / (mass * model.reachable * leak).sum(1, keepdim=True)


def log_masses(
    model: Model,
    algebra: Algebra,
    log_policy: Tensor,
    log_share: Tensor | None,
    wanted: Tensor,
    guess: Tensor | None,
) -> Tensor:
    """They are 0 for a state that is cut off. Only the `wanted` members need be right.

    On an accelerator, a layered kernel's masses may underflow. They are then NaN, and the caller
    turns `algebra.in_range` off.
    """
    graph = model.graph
    if not (algebra.in_range or graph.cyclic):
        return _layer_by_layer(model, log_policy, log_share)
    ones = model.reachable.double()
    system = chain_of(
        model, log_policy, None if log_share is None else log_share.exp() * model.live
    )
    solver = algebra(system)
    if guess is not None and graph.cyclic and algebra.iterates:
        mass = guess.exp()
    else:
        mass = solver.solve(model.start, True).where(model.reachable, 1.0)
    if graph.cyclic and algebra.iterates:  # each round makes the masses of some more digits exact
        norm = mass.abs().amax(1, keepdim=True)
        for _ in range(5):
            norm = mass.maximum(1e-10 * norm)
            missing = (model.start - system.product(mass, True)) * ones
            is_rough = (missing.abs() > 1e-13 * mass) & wanted[:, None]
            if not is_rough.any():
                break
            forcing = (1e-15 / (missing / norm).abs().amax(1, keepdim=True)).clamp(1e-12, 0.1)
            mass = mass + solver.solve(missing, True, Goal(forcing, norm)) * ones
        mass = mass.masked_fill(is_rough, 0.0)
    if graph.cyclic:
        mass = (mass * _missing_factor(model, system.back, mass)).where(model.reachable, 1.0)
    is_light = wanted & ~(mass.amin(1) >= LEAST_UNDIVIDED_MASS)
    if not (is_free_to_read(mass) or graph.cyclic):
        return mass.log().masked_fill(is_light[:, None], math.nan)
    if not is_light.any():
        return mass.log()
    algebra.in_range = False
    if not graph.cyclic:
        return _layer_by_layer(model, log_policy, log_share)
    found = _in_logarithms(model, algebra, log_moves(model, log_policy, log_share), is_light)
    found = found + _missing_factor(model, system.back, found.exp()).log() * ones
    return torch.where(is_light[:, None], found, mass.log())
