"""The flow imbalance of each state: the gradient of the dual function."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from occupancy.structure.constants import (
    LEAST_LOG_OUTFLOW,
    LEAST_UNDIVIDED_MASS,
    LOG_NOISE,
    MAX_LOG_MASS_RATIO,
    MAX_LOG_PRICE_RATIO,
)
from occupancy.tensor.solver.graph import any_in_member, largest, summed
from occupancy.tensor.solver.load import Loaded, Settings
from occupancy.tensor.solver.matrix import flat_layers, spread_all, stacked
from occupancy.tensor.solver.rows import Rows


class Flows(NamedTuple):
    """The fields of `structure/records.py`. States that are cut off are in balance."""

    log_scale: Tensor
    inflow: Tensor
    outflow: Tensor
    ratio: Tensor
    gap: Tensor  # about |ln ratio|, with no clamp
    tolerance: Tensor


def _largest_log_ratio(settings: Settings) -> float:
    return min(MAX_LOG_PRICE_RATIO / max(settings.steepness, 1e-300), MAX_LOG_MASS_RATIO)


def balance_in_range(loaded: Loaded, settings: Settings, rows: Rows) -> tuple[Flows, Tensor]:
    """`balance` of a known kernel by sparse products, and the members too light for those."""
    graph, reachable, limit = loaded.graph, loaded.reachable, _largest_log_ratio(settings)
    mass = graph.by_state(rows.log_mass.exp() * loaded.live_rows)
    outflow = torch.where(reachable, mass.sum(3), 1.0)
    inflow = spread_all(loaded.kernel, mass.flatten(1))
    inflow = torch.where(reachable, torch.cat([loaded.source[:, None], inflow[:, 1:]], 1), 1.0)

    feasible, ratios = loaded.source.flatten(), []
    least, most = math.exp(-limit), math.exp(limit)
    for matrix, masses, total in zip(
        loaded.kernel, *map(flat_layers, (mass, outflow)), strict=True
    ):
        ratios.append(feasible / total)
        if len(ratios) < len(loaded.kernel):
            sent = masses.view(len(total), -1) * ratios[-1].clamp(least, most).unsqueeze(1)
            feasible = matrix.spread(sent.view(-1))
    ratio = torch.where(reachable, stacked(ratios, len(mass)), 1.0)

    both = torch.stack([inflow, outflow])
    scale = both.amax(0)
    log_scale, scaled = scale.log(), both / scale
    flows = Flows(
        log_scale=log_scale,
        inflow=scaled[0],
        outflow=scaled[1],
        ratio=ratio.clamp(least, most),
        gap=ratio.log().abs(),
        tolerance=settings.tolerance + LOG_NOISE * log_scale.abs(),
    )
    return flows, any_in_member(both.amin(0) < LEAST_UNDIVIDED_MASS)


def balance(loaded: Loaded, settings: Settings, rows: Rows) -> Flows:
    graph, width, actions = loaded.graph, *loaded.graph.shape[1:]
    reachable, limit = loaded.reachable, _largest_log_ratio(settings)
    log_mass = torch.where(loaded.live_rows, rows.log_mass, -math.inf)
    heaviest = torch.where(reachable, graph.by_state(log_mass).amax(3), 0.0)
    policy = torch.exp(log_mass - graph.of_rows(heaviest))
    total = torch.where(reachable, graph.by_state(policy).sum(3), 1.0)
    log_shares = [bounds.log_share for bounds in loaded.layers]
    log_shares = graph.by_layer(rows.log_share) if graph.boxed else log_shares

    # What arrives, in units of its largest part: as it is, and were the policy played.
    arriving = loaded.source.log()
    inflow = feasible = torch.ones_like(arriving)
    layers = []
    for layer, (links, masses) in enumerate(
        zip(graph.layers, graph.rows_by_layer(log_mass), strict=True)
    ):
        gap = (arriving - heaviest[:, layer]) + torch.log(feasible / total[:, layer])
        gap = torch.where(reachable[:, layer], gap, 0.0)
        layers.append((arriving, inflow, gap))
        if len(layers) < len(graph.layers):
            log_flow = masses.index_select(1, links.row) + log_shares[layer]
            arriving = largest(log_flow, links.successor, width).clamp_min(-1e308)
            sent = torch.exp(log_flow - arriving.index_select(1, links.successor))
            ratio = gap.clamp(-limit, limit).exp().index_select(1, links.row // actions)
            inflow, feasible = (summed(f, links.successor, width) for f in (sent, ratio * sent))
    arriving, inflow, gap = (torch.stack(parts, 1) for parts in zip(*layers, strict=True))

    log_scale = torch.where(reachable, torch.maximum(heaviest, arriving), 0.0)
    unit = (heaviest - log_scale).clamp_min(LEAST_LOG_OUTFLOW).exp()
    return Flows(
        log_scale=log_scale,
        inflow=torch.where(reachable, inflow * torch.exp(arriving - log_scale), 1.0),
        outflow=total * unit,
        ratio=gap.clamp(-limit, limit).exp(),
        gap=gap.abs(),
        tolerance=settings.tolerance + LOG_NOISE * log_scale.abs(),
    )


def residual_of(flows: Flows) -> tuple[Tensor, Tensor]:
    """Each member's largest relative imbalance, and whether all of its states are in tolerance."""
    return flows.gap.amax((1, 2)), (flows.gap <= flows.tolerance).flatten(1).all(1)


def secant_of(flows: Flows, steepness: float) -> Tensor:
    log_ratio = flows.ratio.log()
    chord = -torch.expm1(-steepness * log_ratio) / steepness if steepness else log_ratio
    return torch.where(log_ratio == 0, 1.0, (flows.ratio - 1) / chord)


def _open_states(flows: Flows) -> Tensor:
    tolerance = (0.25 * flows.tolerance).clamp_max(0.5)
    return (flows.inflow - flows.outflow).abs() > tolerance * flows.outflow


def slope_unit(flows: Flows) -> Tensor:
    return torch.where(_open_states(flows), flows.log_scale, -math.inf).amax((1, 2), keepdim=True)


def slope(flows: Flows, step: Tensor, unit: Tensor) -> Tensor:
    terms = torch.exp((flows.log_scale - unit).clamp_max(300)) * (flows.inflow - flows.outflow)
    return torch.where(_open_states(flows), terms * step, 0.0).sum((1, 2))
