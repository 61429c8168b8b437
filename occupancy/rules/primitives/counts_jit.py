"""Sparse counts, for one run. `counts.py` says what each function computes."""

from occupancy._base.jit import Array, lean_entry_point
from occupancy._graph.rows_jit import lists, place_of
from occupancy.rules.interpreter_jit import OUT_OF_ROOM
from occupancy.rules.records import Counts, Grouping, Intervals


@lean_entry_point
def count(grouping: Grouping, counts: Counts, states: Array, actions: Array, out: Counts) -> int:
    for row in range(counts.starts.size):
        out.starts[row] = counts.starts[row]
    for link in range(counts.values.size):
        out.successors[link], out.values[link] = counts.successors[link], counts.values[link]
    for k in range(actions.size):
        row = grouping.row_of[k, states[k], actions[k]]
        place = place_of(out, row, states[k + 1])
        if not lists(out, row, states[k + 1], place):
            if out.starts[-1] == out.values.size:
                return OUT_OF_ROOM
            for link in range(out.starts[-1], place, -1):
                out.successors[link] = out.successors[link - 1]
                out.values[link] = out.values[link - 1]
            for later in range(row + 1, out.starts.size):
                out.starts[later] += 1
            out.successors[place], out.values[place] = states[k + 1], 0.0
        out.values[place] += 1.0
    return 0


@lean_entry_point
def row_totals(starts: Array, values: Array, out: Array) -> None:
    for row in range(out.size):
        total = 0.0
        for link in range(starts[row], starts[row + 1]):
            total += values[link]
        out[row] = total


@lean_entry_point
def summed_by_row(
    grouping: Grouping, states: Array, actions: Array, amounts: Array, _: int, out: Array
) -> None:
    out[:] = 0.0
    for k in range(actions.size):
        out[grouping.row_of[k, states[k], actions[k]]] += amounts[k]


@lean_entry_point
def on_links(starts: Array, per_row: Array, room: int, out: Array) -> None:
    for row in range(per_row.size):
        for link in range(starts[row], starts[row + 1]):
            out[link] = per_row[row]
    for link in range(starts[-1], room):
        out[link] = 1.0


@lean_entry_point
def over_copies(labels: Array, values: Array, out: Array, sums: Array) -> None:
    sums[:] = 0.0
    for i in range(values.size):
        sums[labels[i]] += values[i]
    for i in range(values.size):
        out[i] = sums[labels[i]]


@lean_entry_point
def relisted(counts: Counts, other: Counts, out: Array) -> None:
    out[:] = 0.0
    for row in range(counts.starts.size - 1):
        for link in range(counts.starts[row], counts.starts[row + 1]):
            place = place_of(other, row, counts.successors[link])
            if lists(other, row, counts.successors[link], place):
                out[link] = other.values[place]


@lean_entry_point
def on_pairs(grouping: Grouping, per_row: Array, out: Array) -> None:
    horizon, width, actions = out.shape
    for k in range(horizon):
        for s in range(width):
            for a in range(actions):
                offered = grouping.available[k, s, a]
                out[k, s, a] = per_row[grouping.row_of[k, s, a]] if offered else 0.0


@lean_entry_point
def covers(
    grouping: Grouping,
    bounds: Intervals,
    row_of: Array,
    starts: Array,
    successors: Array,
    chances: Array,
    slack: float,
) -> bool:
    """Whether a kernel, given as the `arrays` of a sparse one, lies within the bounds."""
    counts, (horizon, width, actions) = bounds.counts, row_of.shape
    inside = True
    for k in range(horizon):
        for s in range(width):
            for a in range(actions):
                if not grouping.available[k, s, a]:
                    continue
                row, stored, needed = grouping.row_of[k, s, a], row_of[k, s, a], 0
                for link in range(counts.starts[row], counts.starts[row + 1]):
                    needed += bounds.lower[link] > slack
                for link in range(starts[stored], starts[stored + 1]):
                    place = place_of(counts, row, successors[link])
                    low, high = 0.0, bounds.unseen[row]
                    if lists(counts, row, successors[link], place):
                        low, high = bounds.lower[place], bounds.upper[place]
                    inside &= low - slack <= chances[link] <= high + slack
                    needed -= low > slack
                inside &= needed == 0
    return inside
