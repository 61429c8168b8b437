"""Record the linearisation at a solution, for the backward pass."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from occupancy.structure.batch import Backward, Batch, Objective
from occupancy.structure.constants import AT_LOWER, AT_UPPER
from occupancy.structure.records import Pattern
from occupancy.tensor.regularizer import price_at
from occupancy.tensor.solver.graph import any_in_member
from occupancy.tensor.solver.load import Loaded, Settings
from occupancy.tensor.solver.newton import Outcome, Point

_MARK = -1.0  # ends a tape of this back end; a compiled one ends with a count
_STEEPEST = 1e4  # in units of the least weight


class Tape(NamedTuple):
    """Rows that are cut off, and all rows of a failed member, have `give` 0."""

    log_mass: Tensor
    give: Tensor
    potential: Tensor  # with nothing taken out
    share: Tensor  # of a known kernel's stored values
    log_share: Tensor  # of a box's points, as are the rest
    compliance: Tensor
    force: Tensor
    side: Tensor


def _sections(pattern: Pattern, objective: Objective, values: int) -> list[int]:
    rows, entries = pattern.row_of.numel(), objective.points * objective.boxed
    return [
        rows,
        rows,
        rows // pattern.row_of.shape[2],
        values * (not objective.boxed),
        *[entries] * 4,
    ]


def tape_size(pattern: Pattern, objective: Objective, values: int) -> int:
    return sum(_sections(pattern, objective, values)) + 1


def is_own(tape: Tensor) -> bool:
    return bool(tape[0, -1] == _MARK)


def _potential(loaded: Loaded, point: Point) -> Tensor:
    taken = (loaded.rebate + point.origin.offset).flip(1).cumsum(1).flip(1)
    return point.potential + taken[..., None]


def is_steep(loaded: Loaded, point: Point) -> Tensor:
    least = torch.where(loaded.live_points, loaded.weights.sum(-1), math.inf).amin(1, keepdim=True)
    sizes = torch.cat([_potential(loaded, point).flatten(1), loaded.rebate, loaded.cost], 1)
    return any_in_member(sizes.abs() > _STEEPEST * least)


def record_tape(
    batch: Batch, solved: tuple[Loaded, Settings, Outcome] | None, taped: bool, least: int
) -> Tensor:
    members, values = len(batch.cost), batch.lower.shape[1]
    size = max(tape_size(batch.pattern, batch.objective, values), least) if taped else 0
    if not taped or solved is None:
        empty = batch.cost.new_zeros(members, size)
        return empty.masked_fill(torch.arange(size, device=empty.device) == size - 1, _MARK)
    loaded, settings, (point, is_solved, _) = solved
    graph, rows, points = loaded.graph, point.rows, batch.objective.points
    live_rows = loaded.live_rows & is_solved[:, None]
    log_mass = rows.log_mass + graph.of_rows(point.flows.ratio.log())
    parts = [
        log_mass,
        torch.where(live_rows, 1 / rows.stiffness, 0.0),
        _potential(loaded, point).flatten(1),
    ]
    if graph.boxed:
        price, stiffness = price_at(
            loaded.weights, settings.powers, graph.rows.each(log_mass) + rows.log_share
        )
        held = loaded.live & (rows.compliance == 0)
        side = torch.where(held, torch.where(rows.at_upper, AT_UPPER, AT_LOWER), 0).double()
        for field in (rows.log_share, rows.compliance, rows.price + (stiffness - price), side):
            field = torch.where(loaded.live, field, 0.0)
            parts.append(field.new_zeros(members, points).index_copy(1, graph.point, field))
    else:
        share = log_mass.new_zeros(members, values)
        distinct = {id(pair[0]): pair for pair in zip(graph.layers, loaded.layers, strict=True)}
        for links, bounds in distinct.values():
            share = share.index_copy(1, links.position, bounds.share.expand(members, -1))
        parts.append(share)
    body = torch.where(is_solved[:, None], torch.cat(parts, 1), 0.0)
    body = torch.nn.functional.pad(body, (0, size - 1 - body.shape[1]))
    return torch.nn.functional.pad(body, (0, 1), value=_MARK)


def read_tape(inputs: Backward) -> Tape:
    parts, first = [], 0
    for size in _sections(inputs.pattern, inputs.objective, inputs.values):
        parts.append(inputs.tape[:, first : first + size])
        first += size
    return Tape(*parts)
