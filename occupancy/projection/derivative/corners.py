"""Rows at a corner, where ln q cannot show which entry would give way.

Say that round bounds, or a radius, leave exactly nothing for the entries that are off their bounds.
One of the entries that seem held is then free, by less than rounding. In a slightly wider set that
entry stands out, so the derivatives are taken there.
"""

import torch
from torch import Tensor

from occupancy._base.segments import each, log_sums, sums
from occupancy._graph.graph import Graph, graph_of, used_values
from occupancy._graph.pattern import ROUNDING
from occupancy.projection.solver.constants import LEAST_WIDENED, NO_SHARE
from occupancy.projection.solver.problem import Problem

_WIDER = 1e-7
_NARROW = 1e-2  # an interval that is relatively narrower would not part its entries by widening


def cornered(problem: Problem, log_q: Tensor, graph: Graph | None = None) -> Tensor:
    """`[B]`: whether each member of a flat box or ball has such a row."""
    box, ball = problem.as_box()
    assert box.upper is not None
    if graph is None:
        graph = graph_of(box.pattern, box.cyclic, used_values(box.lower, box.upper), log_q.device)

    def total(table: Tensor) -> Tensor:
        return sums(table, graph.row, graph.rows)

    logs = each(log_q, graph.point)
    rows = log_sums(logs, logs.isfinite(), graph.row, graph.rows)
    share = torch.where(logs.isfinite(), (logs - each(rows, graph.row)).exp(), 0.0)
    if ball is None:
        lower, upper = (each(bound, graph.position).clamp(0, 1) for bound in (box.lower, box.upper))
        at_upper = (share >= upper * (1 - NO_SHARE)) & (upper < 1)
        is_free = (share > lower * (1 + NO_SHARE)) & ~at_upper
        is_tight = total(share * (at_upper & (upper - lower > _NARROW * upper))) > 0
        is_tight = is_tight & (total(upper) > 1 + ROUNDING)
    else:
        centre, moved = (each(table, graph.position) for table in ball)
        is_free = share < centre * (1 - NO_SHARE)
        excess = each(total((share - centre).clamp_min(0)), graph.row)
        is_tight = total(share * ((excess >= moved - NO_SHARE) & (moved > LEAST_WIDENED))) > 0
    return (is_tight & (total(share * is_free) < NO_SHARE)).any(1)


def widened(problem: Problem) -> Problem:
    assert problem.upper is not None
    room = problem.upper if problem.is_ball else problem.upper - problem.lower.clamp_min(0)
    return problem._replace(upper=problem.upper + _WIDER * room)
