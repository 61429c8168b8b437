"""From a run's counts and bounds to what the solver reads. `polytopes.py` explains each."""

import math

from occupancy._base.jit import Array, lean_entry_point, solver_entry_point
from occupancy._graph.pattern import Pattern
from occupancy._graph.rows_jit import plus_mean, send
from occupancy.rules.records import REMOTE, Counts, Grouping, Intervals


@solver_entry_point
def dense_box(grouping: Grouping, bounds: Intervals, lower: Array, upper: Array) -> None:
    counts, (horizon, width, actions) = bounds.counts, grouping.available.shape
    for k in range(horizon):
        for s in range(width):
            for a in range(actions):
                row, offered = grouping.row_of[k, s, a], grouping.available[k, s, a]
                for j in range(width):
                    is_real = offered and j < grouping.widths[k + 1]
                    lower[k, s, a, j] = 0.0
                    upper[k, s, a, j] = bounds.unseen[row] if is_real else 0.0
                for link in range(counts.starts[row], counts.starts[row + 1] if offered else 0):
                    j = counts.successors[link]
                    lower[k, s, a, j], upper[k, s, a, j] = bounds.lower[link], bounds.upper[link]


@solver_entry_point
def listed_kernel(
    grouping: Grouping,
    counts: Counts,
    chances: Array,
    uniform: Array,
    pattern: Pattern,
    values: Array,
    likeliest: Array,
) -> None:
    """Each layer stores its one uniform row, and then a row for each pair."""
    horizon, width, actions = grouping.available.shape
    here, ahead = likeliest[0], likeliest[1]
    here[0], stored, used = 1.0, 0, 0
    for k in range(horizon):
        count, by_uniform = grouping.widths[k + 1], 0.0
        ahead[:] = 0.0
        for s in range(grouping.widths[k]):
            for a in range(actions):
                row = grouping.row_of[k, s, a]
                if grouping.available[k, s, a] and here[s] > REMOTE:
                    by_uniform = max(by_uniform, here[s] * uniform[row] / count)
                    for link in range(counts.starts[row], counts.starts[row + 1]):
                        j = counts.successors[link]
                        ahead[j] = max(ahead[j], here[s] * chances[link])
        shared, pattern.starts[stored] = stored, used
        for j in range(count):
            ahead[j] = max(ahead[j], by_uniform)
            if ahead[j] > REMOTE:
                pattern.successors[used], values[used], used = j, 1.0 / count, used + 1
        stored += 1
        for s in range(width):
            for a in range(actions):
                row, pattern.starts[stored] = grouping.row_of[k, s, a], used
                pattern.row_of[k, s, a] = shared if uniform[row] else stored
                stored += 1
                if not grouping.available[k, s, a]:
                    pattern.row_of[k, s, a] = -1
                    continue
                for link in range(counts.starts[row], counts.starts[row + 1]):
                    j = counts.successors[link]
                    if ahead[j] > REMOTE:
                        pattern.successors[used], values[used], used = j, chances[link], used + 1
        here, ahead = ahead, here
    pattern.starts[stored] = used


@solver_entry_point
def advantages(
    pattern: Pattern, chances: Array, policy: Array, loss: Array, out: Array, values: Array
) -> None:
    horizon, width, actions = policy.shape
    ahead, here = values[0], values[1]
    ahead[0] = 0.0
    for k in range(horizon - 1, -1, -1):
        for s in range(width):
            here[s] = 0.0
            for a in range(actions):
                row = pattern.row_of[k, s, a]
                out[k, s, a] = plus_mean(loss[k, s, a], pattern, chances, row, ahead)
                here[s] += policy[k, s, a] * out[k, s, a]
            for a in range(actions):
                out[k, s, a] -= here[s]
        ahead, here = here, ahead


@solver_entry_point
def occupancy_of(pattern: Pattern, chances: Array, policy: Array, out: Array, mass: Array) -> None:
    horizon, width, actions = policy.shape
    here, ahead = mass[0], mass[1]
    here[:] = 0.0
    here[0] = 1.0
    for k in range(horizon):
        ahead[:] = 0.0
        for s in range(width):
            for a in range(actions):
                out[k, s, a] = here[s] * policy[k, s, a]
                send(out[k, s, a], pattern, chances, pattern.row_of[k, s, a], ahead)
        here, ahead = ahead, here


@solver_entry_point
def lumped_box(
    grouping: Grouping,
    bounds: Intervals,
    pattern: Pattern,
    lower: Array,
    upper: Array,
    weights: Array,
) -> None:
    """State W of each layer but the first is the unknown one."""
    counts, (horizon, width, actions) = bounds.counts, grouping.available.shape
    stored = used = 0
    weights[:] = 1.0
    for k in range(horizon):
        unknown = width if k + 1 < horizon else 0
        for s in range(width + 1):
            for a in range(actions):
                offered = grouping.available[k, s, a] if s < width else a == 0 and k > 0
                pattern.row_of[k, s, a], pattern.starts[stored] = stored if offered else -1, used
                stored, most = stored + 1, 1.0 if offered else 0.0
                if offered and s == width and k + 1 < horizon:
                    for j in range(grouping.widths[k + 1]):
                        pattern.successors[used], lower[used], upper[used] = j, 0.0, 1.0
                        used += 1
                elif offered and k + 1 < horizon:
                    row = grouping.row_of[k, s, a]
                    unseen = grouping.widths[k + 1] - (counts.starts[row + 1] - counts.starts[row])
                    most = min(unseen * bounds.unseen[row], 1.0)
                    for link in range(counts.starts[row], counts.starts[row + 1]):
                        pattern.successors[used] = counts.successors[link]
                        lower[used], upper[used] = bounds.lower[link], bounds.upper[link]
                        used += 1
                if most > 0.0:
                    pattern.successors[used], lower[used], upper[used] = unknown, 0.0, most
                    weights[used] = width * actions if unknown and (s == width or k == 0) else 1.0
                    used += 1
    pattern.starts[stored] = used


@solver_entry_point
def split_rows(starts: Array, lower: Array, upper: Array, log_mass: Array, out: Array) -> None:
    """A guess for each entry: its row's mass `[L, pairs]`, shared as the intervals' middles are.

    A row that could not be reached gets a little more than its layer's typical mass. Too light a
    guess would make its state look cheap, and draw all the mass to it.
    """
    horizon, pairs = log_mass.shape
    for k in range(horizon):
        summed, count = 0.0, 0
        for known in log_mass[k]:
            summed, count = (summed + known, count + 1) if known > -math.inf else (summed, count)
        typical = min(summed / max(count, 1) + 0.4, 0.0)
        for row in range(k * pairs, (k + 1) * pairs):
            total, mass = 0.0, log_mass[k, row - k * pairs]
            mass = mass if mass > -math.inf else typical
            for link in range(starts[row], starts[row + 1]):
                total += lower[link] + upper[link]
            for link in range(starts[row], starts[row + 1]):
                share = (lower[link] + upper[link]) / total
                out[link] = mass if share == 1.0 else mass + math.log(share)


@solver_entry_point
def join_rows(starts: Array, log_q: Array, out: Array) -> None:
    """The logarithm of each row's mass."""
    for row in range(out.size):
        if starts[row] + 1 == starts[row + 1]:  # as in most rows of a large model
            out[row] = log_q[starts[row]]
            continue
        largest, total = -math.inf, 0.0
        for link in range(starts[row], starts[row + 1]):
            largest = max(largest, log_q[link])
        for link in range(starts[row], starts[row + 1] if largest > -math.inf else 0):
            total += math.exp(log_q[link] - largest)
        out[row] = largest + math.log(total)


@lean_entry_point
def with_width(table: Array, width: int, out: Array) -> None:
    for k in range(len(out)):
        source, target = table[k].reshape(-1), out[k].reshape(-1)
        for i in range(min(source.size, target.size)):
            target[i] = source[i]
        target[source.size :] = 0.0


@solver_entry_point
def put_column(values: Array, column: int, out: Array) -> None:
    for point in range(len(out)):
        out[point, column] = values[point]
