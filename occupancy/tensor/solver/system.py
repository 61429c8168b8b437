"""The Newton system of `compiled/solver/system.py`."""

from typing import NamedTuple

import torch
from torch import Tensor

from occupancy.structure.constants import LEAST_LOG_OUTFLOW, MAX_SHORTAGE
from occupancy.tensor.solver.graph import Graph
from occupancy.tensor.solver.matrix import Matrix
from occupancy.tensor.solver.rows import free_totals


class System(NamedTuple):
    """The lists have a matrix for each layer. The last two are empty for a known kernel."""

    graph: Graph
    own: Tensor  # [B, L, W]
    policy: Tensor  # [B, L, W, A]
    give: Tensor
    response: list[Matrix]
    arrival: list[Matrix]
    sideways: list[Matrix]
    soft: list[Matrix]


def undivided_system(graph: Graph, curvature: Tensor, kernel: list[Matrix]) -> System:
    """Of a known kernel whose masses are in range. `curvature` is each row's mass * give."""
    give = graph.by_state(curvature)
    total = give.sum(3)
    own = torch.where(total > 0, total, 1.0)
    return System(graph, own, give / own[..., None], give, kernel, kernel, [], [])


def known_system(
    graph: Graph, log_mass: Tensor, give: Tensor, log_unit: Tensor, kernel: list[Matrix]
) -> System:
    """Rows that are cut off have `give` 0 and `log_mass` -inf."""
    masses, arrival = graph.rows_by_layer(log_mass), []
    for layer, links in enumerate(graph.layers[:-1]):
        scale = masses[layer].index_select(1, links.row) - log_unit[:, layer + 1].index_select(
            1, links.successor
        )
        arrival.append(kernel[layer].values * scale.clamp_max(709).exp())
    arrivals = graph.matrices([*arrival, torch.zeros_like(kernel[-1].values)], len(give))
    return System(graph, *_of_states(graph, log_mass, give, log_unit), kernel, arrivals, [], [])


def box_system(
    graph: Graph,
    log_mass: Tensor,
    give: Tensor,
    log_unit: Tensor,
    log_share: Tensor,
    compliance: Tensor,
    secant: Tensor,
    damping: Tensor | float = 0.0,
) -> System:
    """`secant` is of each row, and `damping` the extra compliance of each entry."""
    rows, share = graph.rows, log_share.exp()
    free_share, spread = free_totals(rows, share, compliance)
    gain = torch.where(compliance > 0, compliance * rows.each(free_share * spread), 1.0)
    arriving = torch.exp(rows.each(log_mass) + log_share - graph.of_targets(log_unit))
    compliance = compliance + damping
    soft = share * compliance * rows.each(free_totals(rows, share, compliance)[1])
    fields = (share * gain, arriving * gain, rows.each(secant) * arriving * compliance, soft)
    matrices = (graph.matrices(graph.by_layer(field), len(give)) for field in fields)
    return System(graph, *_of_states(graph, log_mass, give, log_unit), *matrices)


def _of_states(
    graph: Graph, log_mass: Tensor, give: Tensor, log_unit: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    log_mass, give = graph.by_state(log_mass), graph.by_state(give)
    heaviest = log_mass.amax(3, keepdim=True).clamp_min(-1e308)
    parts = give * torch.exp(log_mass - heaviest)
    total = parts.sum(3)
    own = total * (heaviest[..., 0] - log_unit).clamp_min(LEAST_LOG_OUTFLOW).exp()
    return torch.where(total > 0, own, 1.0), parts / total.clamp_min(1e-300)[..., None], give


def lack(inflow: Tensor, outflow: Tensor) -> Tensor:
    """The damping's credit for the mass that each state lacks."""
    shortage = (outflow / inflow).clamp(1, MAX_SHORTAGE)
    return shortage * (outflow - inflow).abs() / torch.maximum(inflow, outflow)
