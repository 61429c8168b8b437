"""The largest or the smallest chance of reaching each state, over a box of kernels.

It is Comp-UOB of Jin et al. (2020): a backward pass from each target, here from eight at a time.
In a simple row any successor can take all the spare mass, as in one that was never visited or has
always led to one state. Those rows need no order, and their sum over a policy's actions is linear
but for the one best value.
"""

import math
from typing import Any, NamedTuple

from occupancy._base.jit import Array, inlined, solver_entry_point, step, unsigned
from occupancy._base.lanes import LANES, larger, load, smaller, store
from occupancy._base.threads_jit import next_member
from occupancy._graph.pattern import ROUNDING, Pattern
from occupancy._graph.rows_jit import lists, place_of
from occupancy.planning.fill_jit import fill, ranked_state

_NEARLY = 5e-16  # the rounding of a bound, which lies in [0, 1]


class RowBounds(NamedTuple):
    """A box on a sparse pattern."""

    rows: Pattern
    lower: Array  # [links]
    upper: Array
    unseen: Array  # [rows]: the upper bound of a successor that is not listed. Its lower is 0


class Spare(NamedTuple):
    mass: Array  # [rows]: what the lower bounds leave
    simple: Array
    order: Array  # [W + 1], for `ranked_state`


class Mixed(NamedTuple):
    """The lower bounds and the simple rows' spare mass, summed over a policy's actions."""

    starts: Array  # [L * W + 1], into the next two
    successors: Array
    weights: Array
    spare: Array  # [L, W]
    hard: Array  # [L, W]: whether the policy plays a row that is not simple
    listed: Array  # [L, W]: whether some row of the layer before lists the state


class Targets(NamedTuple):
    """One in each lane."""

    places: Array  # [2, LANES]: layers, which fall from lane to lane, and states
    values: Array  # [2, W + 2, LANES]: of two layers, each with its least and its most at the end
    own: Array  # [W]: one lane's


@step
def describe(box: RowBounds, spare: Spare) -> None:
    rows, (horizon, _, actions) = box.rows, box.rows.row_of.shape
    spare.simple[:] = -1
    for k in range(horizon):
        for s in range(rows.widths[k]):
            for a in range(actions):
                row = rows.row_of[k, s, a]
                if row >= 0 and spare.simple[row] < 0:
                    unlisted = rows.widths[k + 1] - (rows.starts[row + 1] - rows.starts[row])
                    left, least = 1.0, box.unseen[row] if unlisted else math.inf
                    room = unlisted * box.unseen[row]
                    for link in range(rows.starts[row], rows.starts[row + 1]):
                        own = max(box.upper[link] - box.lower[link], 0.0)
                        left, least, room = left - box.lower[link], min(least, own), room + own
                    spare.mass[row] = fill(room, left)[0]
                    spare.simple[row] = least >= spare.mass[row] - _NEARLY


@inlined
def spare_mean(
    box: RowBounds, spare: Spare, row: int, values: Array, count: int, least: float
) -> float:
    """The most that a row's spare mass can add to its mean of `values[:count]`."""
    first, left, mean = unsigned(box.rows.starts[row]), spare.mass[row], 0.0
    is_full = box.rows.starts[unsigned(row + 1)] - box.rows.starts[row] == count
    for rank in range(count):
        j = unsigned(ranked_state(spare.order, values, count, rank))
        if left <= ROUNDING or values[j] == least:
            break
        place = first + j if is_full else unsigned(place_of(box.rows, row, j))
        is_listed = is_full or lists(box.rows, row, j, place)
        room = max(box.upper[place] - box.lower[place], 0.0) if is_listed else box.unseen[row]
        added, left = fill(room, left)
        mean += added * values[j]
    return mean + fill(1.0, left)[0] * least


@step
def _mix(box: RowBounds, policy: Array, spare: Spare, mixed: Mixed) -> bool:
    """Returns whether the policy sums to 1 in every state, so that equal values stay equal."""
    (horizon, width, actions), used, is_whole = policy.shape, 0, True
    for k in range(horizon - 1):
        for s in range(width):
            mixed.listed[k + 1, s] = 0
        for s in range(width):
            first = mixed.starts[k * width + s] = used
            mixed.spare[k, s], mixed.hard[k, s], total = 0.0, 0, 0.0
            for a in range(actions):
                row, chance = box.rows.row_of[k, s, a], policy[k, s, a]
                if chance == 0.0 or row < 0:
                    continue
                mixed.spare[k, s] += chance * spare.mass[row] * spare.simple[row]
                mixed.hard[k, s] |= 1 - spare.simple[row]
                total += chance
                for link in range(box.rows.starts[row], box.rows.starts[row + 1]):
                    j = box.rows.successors[link]
                    if mixed.listed[k + 1, j] <= first:  # it holds its last link's number, plus 1
                        mixed.successors[used], mixed.weights[used] = j, 0.0
                        mixed.listed[k + 1, j] = used = used + 1
                    mixed.weights[mixed.listed[k + 1, j] - 1] += chance * box.lower[link]
            is_whole &= s >= box.rows.widths[k] or abs(total - 1) <= 1e-12
    mixed.starts[(horizon - 1) * width] = used
    return is_whole


@inlined
def _note_range(values: Array, count: int) -> None:
    least = most = load(values, (0, 0))
    for j in range(1, count):
        least, most = smaller(least, load(values, (j, 0))), larger(most, load(values, (j, 0)))
    store(values, (len(values) - 2, 0), least)
    store(values, (len(values) - 1, 0), most)


@inlined
def _step_back(box: RowBounds, policy: Array, room: Any, k: int) -> None:
    """From layer k + 1 to layer k."""
    (spare, mixed, targets), (_, width, actions), is_hard = room, policy.shape, False
    layers, ahead, here = targets.places[0], targets.values[1 - k % 2], targets.values[k % 2]
    most = load(ahead, (width + 1, 0))
    for s in range(box.rows.widths[k]):
        value, is_hard = mixed.spare[k, s] * most, is_hard | (mixed.hard[k, s] > 0)
        for link in range(mixed.starts[k * width + s], mixed.starts[k * width + s + 1]):
            value += mixed.weights[link] * load(ahead, (mixed.successors[link], 0))
        store(here, (s, 0), value)
    for lane in range(LANES if is_hard else 0):
        if layers[lane] <= k:
            continue
        own, count, spare.order[-1] = targets.own, box.rows.widths[k + 1], -1
        for j in range(count):
            own[j] = ahead[j, lane]
        for s in range(unsigned(box.rows.widths[k])):
            value, least = here[s, lane], ahead[width, lane]
            for a in range(unsigned(actions if mixed.hard[k, s] else 0)):
                row, chance = box.rows.row_of[k, s, a], policy[k, s, a]
                if chance != 0.0 and row >= 0 and not spare.simple[unsigned(row)]:
                    value += chance * spare_mean(box, spare, unsigned(row), own, count, least)
            here[s, lane] = value


@step
def _reach_targets(
    box: RowBounds, policy: Array, room: Any, sign: float, is_whole: bool, out: Array
) -> None:
    """The values carry the sign, so the largest is always wanted. A lane that is done has -1."""
    targets = room[2]
    layers, states, width = targets.places[0], targets.places[1], policy.shape[1]
    for k in range(layers[0], -1, -1):
        values, is_open = targets.values[k % 2], False
        for lane in range(LANES):
            for j in range(box.rows.widths[k] if layers[lane] == k else 0):
                values[j, lane] = sign if j == states[lane] else 0.0
        _note_range(values, box.rows.widths[k])
        for lane in range(LANES):
            is_level = is_whole and values[width, lane] == values[width + 1, lane]
            if layers[lane] >= k and (is_level or k == 0):
                out[layers[lane], states[lane]], layers[lane] = min(abs(values[0, lane]), 1.0), -1
            is_open |= layers[lane] >= 0
        if not is_open:
            return
        _step_back(box, policy, room, k - 1)


@step
def reach(box: RowBounds, policy: Array, path: Array, sign: float, room: Any, out: Array) -> None:
    """`out` `[L, W]` at the states of a `path`, or at all if that is empty. The rest gets 0.

    `room` is a `Spare`, a `Mixed` and a `Targets`. A layer's states that no row
    lists all have one value.
    """
    spare, mixed, targets = room
    describe(box, spare)
    is_whole, lane, places = _mix(box, policy, spare, mixed), 0, targets.places
    out[:], places[:], targets.values[:] = 0.0, -1, 0.0
    for k in range(len(out) - 1, -1, -1):
        has_unlisted = False
        for s in range(path[k], path[k] + 1) if len(path) else range(box.rows.widths[k]):
            is_unlisted = k > 0 and not mixed.listed[k, s]
            if not (is_unlisted and has_unlisted):
                places[0, lane], places[1, lane], lane = k, s, (lane + 1) % LANES
                has_unlisted |= is_unlisted
                if lane == 0 or k == 0:
                    _reach_targets(box, policy, room, sign, is_whole, out)
    for k in range(len(out) if len(path) else 1, len(out)):
        first = -1
        for s in range(box.rows.widths[k]):
            if not mixed.listed[k, s]:
                first = s if first < 0 else first
                out[k, s] = out[k, first]


@solver_entry_point
def reach_members(
    boxes: RowBounds, policies: Array, path: Array, sign: float, room: Any, queue: Array, out: Array
) -> None:
    """The bounds, the policies and `out` have an axis of members."""
    for turn in range(len(out)):
        n = next_member(queue, turn)
        if n >= len(out):
            break
        box = RowBounds(boxes.rows, boxes.lower[n], boxes.upper[n], boxes.unseen)
        reach(box, policies[n], path, sign, room, out[n])
