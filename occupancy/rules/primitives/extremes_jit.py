"""The largest and the smallest means over a run's set of kernels. `sets.py` explains each."""

from typing import Any

from occupancy._base.jit import Array, inlined, solver_entry_point
from occupancy._graph.pattern import Pattern
from occupancy._graph.rows_jit import plus_mean
from occupancy.planning.reach_jit import RowBounds, Spare, describe, reach, spare_mean
from occupancy.rules.records import Grouping, Intervals


@inlined
def _box(grouping: Grouping, bounds: Intervals) -> RowBounds:
    counts, lower, upper, unseen = bounds
    rows = Pattern(grouping.row_of, counts.starts, counts.successors, grouping.widths, 0, 0)
    return RowBounds(rows, lower, upper, unseen)


@solver_entry_point
def reach_in_set(
    grouping: Grouping,
    bounds: Intervals,
    policy: Array,
    states: Array,
    everywhere: Array,
    sign: float,
    out: Array,
    room: Any,
) -> None:
    box = _box(grouping, bounds)
    reach(box, policy, states[: 0 if everywhere[0] else len(states)], sign, room, out)


@solver_entry_point
def optimistic_values(
    grouping: Grouping,
    bounds: Intervals,
    policy: Array,
    reward: Array,
    factor: float,
    out: Array,
    spare: Spare,
    values: Array,
) -> None:
    box = _box(grouping, bounds)
    describe(box, spare)
    (horizon, width, actions), ahead, here = policy.shape, values[0], values[1]
    ahead[0] = 0.0
    for k in range(horizon - 1, -1, -1):
        count, spare.order[-1] = grouping.widths[k + 1], -1
        least = most = ahead[0]
        for j in range(1, count):
            least, most = min(least, ahead[j]), max(most, ahead[j])
        for s in range(width):
            here[s] = 0.0
            for a in range(actions):
                row, out[k, s, a] = grouping.row_of[k, s, a], 0.0
                if row < 0:
                    continue
                mean = spare.mass[row] * most
                if not spare.simple[row]:
                    mean = spare_mean(box, spare, row, ahead, count, least)
                mean = plus_mean(mean, box.rows, box.lower, row, ahead)
                out[k, s, a] = reward[k, s] + factor * mean
                here[s] += policy[k, s, a] * out[k, s, a]
        ahead, here = here, ahead
