"""Bellman's operator against nature, for one member, and backward induction.

    (T v)(s) = min over a of  loss(s, a) + discount * <p, v>,   with nature's p from the row's set.

Nature first gives `moved` of a row's mass to the state that it likes best. The rest starts at the
lower bounds, and fills the links in nature's order up to their upper bounds. A box moves nothing,
and an L1 ball has the lower bounds 0 (Givan, Leach and Dean, 2000; Strehl and Littman, 2008).
"""

import math
from typing import Any, NamedTuple

import numpy as np

from occupancy._base.jit import NO, YES, Array, inlined, step, unsigned
from occupancy._base.prefetch import prefetch
from occupancy.planning.fill_jit import fill, rank_links


class Member(NamedTuple):
    """Tables of layers have one for each, or one for all. An empty table is absent."""

    row_of: Array  # [L, W, A], and so on as in a `Pattern`, with unsigned positions
    starts: Array
    successors: Array
    widths: Array
    lower: Array  # [links]
    upper: Array  # or the kernel
    radius: Array  # [stored rows]
    loss: Array  # [L, W, A]
    link_loss: Array  # [L, links]
    policy: Array  # [L, W, A], if it is given
    discount: float
    sign: float  # 1 if nature raises the loss, -1 if it lowers it, and 0 if it has no choice
    slack: float  # how far a row's sum may miss 1 by rounding


class Filled(NamedTuple):
    """The rows as nature last filled them, with their links in its order. Also work space."""

    successors: Array  # the member's own if nature has no choice
    shares: Array  # times the discount
    positions: Array  # among the member's links
    worth: Array  # of one row's links
    moved: Array  # [stored rows], times the discount
    spare: Array  # [stored rows]: what the lower bounds leave; NaN until the row is loaded
    changes: Array  # [1]: how often an action or a row has changed


class Chain(NamedTuple):
    """A policy's discounted chain M, in compressed rows without its diagonal. Also work space."""

    starts: Array
    successors: Array
    weights: Array
    actions: Array  # whose rows these are; -1 where nature may have changed them
    diagonal: Array
    loss: Array
    sizes: Array
    residual: Array
    correction: Array
    work: Array  # [8, W]


@inlined
def at(table: Array, k: int) -> int:
    """The place of k in a table that may have one entry for all."""
    return k if len(table) > 1 else 0


@inlined
def look_ahead(successors: Array, first: int, last: int, values: Array) -> None:
    """Values too many for the cache are fetched some links before they are read."""
    if len(values) > 2**16 and last + unsigned(64) < len(successors):
        for link in range(first + unsigned(64), last + unsigned(64)):
            prefetch(values, successors[link])


@inlined
def _bounds(own: Member, link: int) -> tuple[float, float]:
    return max(own.lower[link], 0.0) if len(own.lower) else 0.0, min(own.upper[link], 1.0)


@step
def _reply(own: Member, rows: Filled, k: int, row: int, ahead: Array) -> float:
    """Rank a row's links, from their last order. Fill them, and give the mean."""
    first, count = np.int64(own.starts[row]), np.int64(own.starts[row + 1] - own.starts[row])
    order, worth = rows.positions[first:], rows.worth
    for i in range(count):
        value = own.discount * ahead[own.successors[order[i]]]
        if len(own.link_loss):
            value += own.link_loss[at(own.link_loss, k)][order[i]]
        worth[i] = own.sign * value
    rank_links(order, worth, count)
    mean, left, is_same = 0.0, rows.spare[row], True
    for i in range(count):
        share, successor = 0.0, own.successors[order[i]]
        if successor < own.widths[min(k + 1, len(own.widths) - 1)]:
            lower, upper = _bounds(own, order[i])
            added, left = fill(upper - lower, left)
            share = lower + added
            if i == 0 and len(own.link_loss) and len(own.radius):  # each row likes another state
                share += min(own.radius[row] / 2, 1.0)
        is_same &= rows.successors[first + i] == successor
        rows.successors[first + i], rows.shares[first + i] = successor, own.discount * share
        mean += share * worth[i]
    rows.changes[0] += not is_same
    return own.sign * mean


@inlined
def _load_kernel(own: Member, rows: Filled, row: int, width: int, is_cyclic: bool) -> float:
    """Returns how far the row's sum is from 1, or NaN if it is bad."""
    links, total, is_sound = range(own.starts[row], own.starts[row + 1]), 0.0, True
    for link in links:
        chance = own.upper[link] if own.successors[link] < width else 0.0
        is_sound &= chance >= -own.slack
        rows.shares[link] = own.discount * max(chance, 0.0)
        total += max(chance, 0.0)
    # A discount near 1 would magnify what rounding left.
    if is_cyclic and own.discount < 1 and 1e-16 < abs(total - 1) <= own.slack:
        for link in links:
            rows.shares[link] /= total
    return abs(1 - total) if is_sound and total <= 1 + own.slack else math.nan


@inlined
def _load_set(own: Member, rows: Filled, row: int, width: int) -> float:
    """As `_load_kernel`."""
    least = most = 0.0
    is_sound = True
    for link in range(own.starts[row], own.starts[row + 1]):
        rows.positions[link] = link
        if own.successors[link] < width:
            lower, upper = _bounds(own, link)
            is_sound &= own.upper[link] >= -own.slack and lower <= upper + own.slack
            is_sound &= not (len(own.lower) and math.isnan(own.lower[link]))
            least, most = least + lower, most + (own.upper[link] if len(own.radius) else upper)
    moved = 0.0
    if len(own.radius):
        is_sound &= own.radius[row] >= 0 and most <= 1 + own.slack
        moved = min(own.radius[row] / 2, 1.0)
        rows.moved[row] = own.discount * moved * (not len(own.link_loss))
    rows.spare[row] = max(1 - moved - least, 0.0)
    is_sound &= least <= 1 + own.slack and most >= 1 - own.slack
    return max(least - 1, 1 - most, 0.0) if is_sound else math.nan


@step
def load(own: Member, rows: Filled, zeros: Array, is_cyclic: bool) -> float:
    """Check and fill the rows that are played. Returns the most that a sum misses 1 by, or NaN."""
    (layers, _, actions), leak, total = own.row_of.shape, 0.0, 0.0
    rows.spare[:] = math.nan
    for k in range(layers):
        for s in range(own.widths[k]):
            for a in range(actions):
                row = own.row_of[k, s, a]
                if row >= 0 and math.isnan(rows.spare[row]):
                    if own.sign:
                        miss = _load_set(own, rows, row, own.widths[k + 1])
                        _reply(own, rows, k, row, zeros)
                    else:
                        miss = _load_kernel(own, rows, row, own.widths[k + 1], is_cyclic)
                        rows.spare[row] = 0.0
                    leak, total = max(leak, miss), total + miss
    return leak + 0 * total


@inlined
def _mean(
    own: Member, rows: Filled, k: int, row: int, ahead: Array, best_liked: float, has_choice: bool
) -> float:
    """Of the values ahead, times the discount. Nature's last order mostly still holds."""
    first, last, mean = own.starts[np.uint32(row)], own.starts[np.uint32(row + 1)], 0.0
    look_ahead(rows.successors, first, last, ahead)
    if not has_choice:
        if first + unsigned(1) == last:
            return rows.shares[first] * ahead[rows.successors[first]]
        for link in range(first, last):
            mean += rows.shares[link] * ahead[rows.successors[link]]
        return mean
    before, is_ranked = math.inf, not len(own.link_loss)
    for link in range(first, last):
        value = ahead[rows.successors[link]]
        mean += rows.shares[link] * value
        is_ranked, before = is_ranked & (own.sign * value <= before), own.sign * value
    if not is_ranked:
        mean = _reply(own, rows, k, row, ahead)
    return mean + rows.moved[row] * best_liked if len(own.radius) else mean


@step
def q_value(own: Member, rows: Filled, s: int, a: int, ahead: Array, best_liked: float) -> float:
    """In the first layer."""
    return own.loss[0, s, a] + _mean(
        own, rows, 0, own.row_of[0, s, a], ahead, best_liked, own.sign != 0
    )


@step
def liked_state(own: Member, ahead: Array) -> int:
    liked = 0
    for s in range(len(ahead) if len(own.radius) else 0):
        liked = s if own.sign * ahead[s] > own.sign * ahead[liked] else liked
    return liked


@step
def select(own: Member, rows: Filled, choice: Array, liked: int, chain: Chain) -> None:
    count, is_given = unsigned(0), len(own.policy) > 0
    for s in range(unsigned(len(choice))):
        loss = diagonal = 0.0
        for a in range(
            0 if is_given else choice[s], own.loss.shape[2] if is_given else choice[s] + 1
        ):
            row, chance = own.row_of[0, s, a], own.policy[0, s, a] if is_given else 1.0
            if row < 0 or not chance:
                continue
            loss += chance * own.loss[0, s, a]
            last = own.starts[row + 1]
            for link in range(own.starts[row], last + unsigned(len(own.radius) > 0)):
                successor = rows.successors[link] if link < last else np.uint32(liked)
                weight = chance * (rows.shares[link] if link < last else rows.moved[row])
                if len(own.link_loss) and weight:
                    loss += weight / own.discount * own.link_loss[0, rows.positions[link]]
                chain.successors[count], chain.weights[count] = successor, weight
                diagonal += weight if successor == s else 0.0
                count += unsigned((successor != s) & (weight != 0))
        chain.starts[s + unsigned(1)], chain.loss[s], chain.diagonal[s] = count, loss, diagonal
        chain.actions[s] = -1 if own.sign else choice[s]


@inlined
def product(chain: Chain, s: int, vector: Array) -> float:
    first, last, total = chain.starts[np.uint32(s)], chain.starts[np.uint32(s + 1)], 0.0
    look_ahead(chain.successors, first, last, vector)
    for link in range(first, last):
        total += chain.weights[link] * vector[chain.successors[link]]
    return total


@inlined
def _best(
    own: Member, rows: Filled, k: int, s: int, ahead: Array, liked: float, has_choice: bool
) -> tuple[float, float, int]:
    """A state's least and second least Q, and its first best action. NaN if any is not finite."""
    row_of, loss = own.row_of[at(own.row_of, k), s], own.loss[at(own.loss, k), s]
    best, second, total, chosen = math.inf, math.inf, 0.0, unsigned(0)
    for a in range(unsigned(len(row_of))):
        if row_of[a] >= 0:
            q = loss[a] + _mean(own, rows, k, row_of[a], ahead, liked, has_choice)
            chosen, other, total = a if q < best else chosen, q if q > best else best, total + q
            best, second = q if q < best else best, other if other < second else second
    return best + (total - total), second, chosen


@inlined
def _sweep(
    own: Member, rows: Filled, chain: Chain, k: int, vectors: Any, how: Any, has_choice: bool
) -> bool:
    (ahead, values, choice, lead), (drift, skips, backwards) = vectors, how
    row_of, loss = own.row_of[at(own.row_of, k)], own.loss[at(own.loss, k)]
    width, liked = unsigned(own.widths[at(own.row_of, k)]), ahead[liked_state(own, ahead)]
    check, changes = 0.0, 0
    for i in range(width):
        s = width - unsigned(1) - i if backwards else i
        if len(own.policy):
            best = 0.0
            for a, chance in enumerate(own.policy[at(own.policy, k), s]):
                if row_of[s, a] >= 0:
                    mean = _mean(own, rows, k, row_of[s, a], ahead, liked, has_choice)
                    best += chance * (loss[s, a] + mean)
        elif skips and drift < lead[s]:
            if chain.actions[s] == choice[s]:
                best = chain.loss[s] + chain.diagonal[s] * ahead[s] + product(chain, s, ahead)
            else:
                a = unsigned(choice[s])
                best = loss[s, a] + _mean(own, rows, k, row_of[s, a], ahead, liked, has_choice)
        else:
            best, second, chosen = _best(own, rows, k, s, ahead, liked, has_choice)
            changes += choice[s] != np.int32(chosen)
            choice[s], lead[s] = chosen, drift + (second - best)
        values[s], check = best, check + (best - best)
    rows.changes[0] += changes
    return check == 0.0


@step
def sweep(own: Member, rows: Filled, chain: Chain, k: int, vectors: Any, how: Any) -> bool:
    """values = T ahead, which may be the same array. False if a result is not finite.

    `vectors` are ahead, values, choice and lead, and `how` is drift, skips and backwards. `choice`
    gets the first of the best actions, and `lead` how far it is ahead of the others, plus the
    drift. If it skips, a state whose lead exceeds the drift keeps its choice unexamined.
    """
    if own.sign:  # a copy of the loop for each case
        return _sweep(own, rows, chain, k, vectors, how, YES)
    return _sweep(own, rows, chain, k, vectors, how, NO)


@step
def largest_drift(before: Array, after: Array, leak: float) -> float:
    """The most that an action's lead can change with the values: their change's span.

    Until those add up to its lead, the other actions can be left out (Hastings, 1976).
    """
    least, most, largest = math.inf, -math.inf, 0.0
    for s in range(unsigned(len(after))):
        change, largest = after[s] - before[s], max(largest, abs(after[s]))
        least, most = min(least, change), max(most, change)
    return most - least + 2 * leak * max(most, -least) + 1e-14 * largest


@step
def _repeats(ahead: Array, values: Array, choices: Array, k: int) -> bool:
    """If layer k changed no value, as where all episodes end in time, copy it to those before."""
    for s in range(len(ahead)):
        if values[k, s] != ahead[s]:
            return False
    for before in range(k):
        for s in range(len(ahead)):
            values[before, s], choices[before, s] = values[k, s], choices[k, s]
    return True


@step
def induct(
    own: Member, rows: Filled, chain: Chain, leak: float, values: Array, choices: Array, work: Array
) -> bool:
    """Fill `values` and `choices` `[L, W]` from the last layer. False if a value is not finite."""
    ahead, lead, drift, skips = work[0], work[1], 0.0, NO
    chain.actions[:], rows.changes[0] = -1, 0
    is_steady = len(own.row_of) == len(own.loss) == 1 and not len(own.link_loss) + len(own.policy)
    for k in range(len(values) - 1, -1, -1):
        for s in range(choices.shape[1] if skips else 0):
            choices[k, s] = choices[k + 1, s]
        if not sweep(own, rows, chain, k, (ahead, values[k], choices[k], lead), (drift, skips, NO)):
            return False
        if is_steady and _repeats(ahead, values, choices, k):
            break
        if is_steady:
            drift, skips = drift + largest_drift(ahead, values[k], leak), YES
            # Once the policy has all but settled, its rows are quicker to read side by side.
            if (
                not own.sign
                and chain.actions[0] < 0
                and rows.changes[0] < len(lead) // 100
                and k > 8
            ):
                select(own, rows, choices[k], 0, chain)
            rows.changes[0] = 0
        ahead = values[k]
    return True
