"""The entropy on an L1 ball, over a horizon, by soft Bellman passes.

With x a state's mass, the entropy of the triples is the sum of x ln x and of a causal entropy. If
ln x is replaced by a guess u, one pass back and one forward minimise the rest exactly. So the
answer is the fixed point u = ln x(u), whose eigenvalues lie in [1, L]. That gives the constants
of the heavy ball method (Polyak, 1964).

A row's own problem, min KL(p, w) over the ball, has the answer p = clip(centre, a w, b w), where a
and b make the mass that p gains, and the mass that it loses, half the radius.
"""

import math
from typing import NamedTuple

import numpy as np

from occupancy._base.jit import Array, entry_point, inlined, step, unsigned
from occupancy._base.threads_jit import next_member
from occupancy.projection.solver.soft_jit import Steady, member_of

_TOLERANCE = 1e-11  # on the logarithm of each state's mass
_WIDEST = 200.0  # range of a row's costs, and of a layer's values, in units of the weight


class Passes(NamedTuple):
    """One member's work space."""

    centre: Array  # [2, stored rows, W], with its logarithms
    scores: Array  # [2, L, W, A, W]: each entry's cost less its row's least, and exp of minus that
    shares: Array  # [L, W, A, W]
    rows: Array  # [2, L, W, A]: each row's least cost, and the policy
    states: Array  # [4, L + 1, W]: the guess, the last guess, the values and the masses
    ahead: Array  # [2, W]: a layer's discounted values less their least, and exp of minus that


@inlined
def heavy_ball(horizon: int) -> tuple[float, float]:
    """The rate and the momentum."""
    root = math.sqrt(horizon)
    return 4 / (root + 1) ** 2, ((root - 1) / (root + 1)) ** 2


@inlined
def factor_of(w: Array, centre: Array, moved: float, sign: float, factor: float) -> float:
    """The f with sum (sign (f w - centre))+ = moved, by Newton's method from one too far out."""
    before = len(w) + 1
    while True:
        weight, mass, moving = 0.0, 0.0, 0
        for j in range(unsigned(len(w))):
            moves = sign * (factor * w[j] - centre[j]) > 0.0
            weight, mass, moving = weight + moves * w[j], mass + moves * centre[j], moving + moves
        if not 0 < moving < before:
            return factor
        factor, before = (mass + sign * moved) / weight, moving


@inlined
def _respond(own: Passes, k: int, s: int, a: int, row: int, moved: float) -> float:
    """The row's best shares. Returns sum p ln(p / w)."""
    p, centre, total, gained = own.shares[k, s, a], own.centre[0, row], 0.0, 0.0
    for j in range(unsigned(len(p))):
        p[j] = own.scores[1, k, s, a, j] * own.ahead[1, j]
        total += p[j]
    above = below = 1 / total
    for j in range(unsigned(len(p))):
        gained += max(above * p[j] - centre[j], 0.0)
    if gained <= moved:
        for j in range(unsigned(len(p))):
            p[j] *= above
        return math.log(above)
    above, below = factor_of(p, centre, moved, 1.0, above), factor_of(p, centre, moved, -1.0, below)
    risen = fallen = held = 0.0
    for j in range(unsigned(len(p))):
        rises, falls = above * p[j] > centre[j], below * p[j] < centre[j]
        p[j] = max(above * p[j], min(centre[j], below * p[j]))
        logs = own.centre[1, row, j] + own.scores[0, k, s, a, j] + own.ahead[0, j]
        risen, fallen = risen + rises * p[j], fallen + falls * p[j]
        held += (not (rises | falls)) * p[j] * logs
    return held + risen * math.log(above) + fallen * math.log(below)


@step
def _backward(model: Steady, own: Passes) -> bool:
    row_of, radius, discount = model.links.row_of, model.radius, model.discount
    (horizon, width, actions), guess, values = row_of.shape, own.states[0], own.states[2]
    is_plain = True
    for k in range(horizon - 1, -1, -1):
        least = math.inf
        for j in range(width):
            least = min(least, discount * values[k + 1, j])
        for j in range(width):
            own.ahead[0, j] = discount * values[k + 1, j] - least
            own.ahead[1, j] = math.exp(-own.ahead[0, j])
            is_plain &= own.ahead[0, j] < _WIDEST
        for s in range(width):
            policy, lowest, total = own.rows[1, k, s], math.inf, 0.0
            for a in range(actions):
                row, policy[a] = row_of[k, s, a], math.inf
                if row >= 0:
                    policy[a] = own.rows[0, k, s, a] + _respond(own, k, s, a, row, radius[row] / 2)
                    lowest = min(lowest, policy[a])
            for a in range(actions):
                is_plain &= row_of[k, s, a] < 0 or policy[a] - lowest < _WIDEST
                policy[a] = math.exp(lowest - policy[a])
                total += policy[a]
            for a in range(actions):
                policy[a] /= total
            values[k, s] = guess[k, s] + least + lowest - math.log(total)
    return is_plain


@step
def _load(model: Steady, own: Passes, cost: Array) -> bool:
    """False unless the input is plainly valid, and every entry can carry mass."""
    row_of, chances, radius = model.links.row_of, model.chances, model.radius
    (horizon, width, actions), inverse, is_plain = row_of.shape, 1 / model.weights[0], True
    for row in range(len(radius)):
        total = 0.0
        for j in range(width):
            total += chances[row * width + j]
        is_plain &= abs(total - 1) <= model.slack and radius[row] > 1e-5
        for j in range(width):
            own.centre[0, row, j] = chances[row * width + j] / total
            own.centre[1, row, j] = math.log(own.centre[0, row, j] + 1e-300)
    for k in range(horizon):
        for s in range(width):
            for a in range(actions):
                first, least = ((k * width + s) * actions + a) * width, math.inf
                for j in range(width):
                    least = min(least, cost[first + j])
                own.rows[0, k, s, a], is_plain = (
                    least * inverse,
                    is_plain & (abs(least * inverse) < 1e3),
                )
                for j in range(width):
                    own.scores[0, k, s, a, j] = score = (cost[first + j] - least) * inverse
                    own.scores[1, k, s, a, j], is_plain = (
                        math.exp(-score),
                        is_plain & (score < _WIDEST),
                    )
    return is_plain


@step
def _settle(model: Steady, own: Passes) -> bool:
    (horizon, width, actions), start = model.links.row_of.shape, model.start
    guess, before, mass, policy = own.states[0], own.states[1], own.states[3], own.rows[1]
    (rate, momentum), discount, own.states[:] = heavy_ball(horizon), model.discount, 0.0
    for k in range(1, horizon):
        guess[k] = before[k] = k * math.log(discount) - math.log(width)
    for passes in range(int(60 * math.sqrt(horizon))):
        is_plain, is_settled, mass[:] = _backward(model, own), passes > 0, 0.0
        for s in range(width):
            mass[0, s] = start[s]
        for k in range(horizon):
            for s in range(width):
                for a in range(actions):
                    flow = discount * mass[k, s] * policy[k, s, a]
                    for j in range(unsigned(width)):
                        mass[k + 1, j] += flow * own.shares[k, s, a, j]
                if k:  # the first layer's masses are given, and its values are not used
                    miss = math.log(mass[k, s]) - guess[k, s]
                    is_settled, is_plain = (
                        is_settled & (abs(miss) <= _TOLERANCE),
                        is_plain & (mass[k, s] > 1e-100),
                    )
                    change = rate * miss + momentum * (guess[k, s] - before[k, s])
                    guess[k, s], before[k, s] = guess[k, s] + change, guess[k, s]
        if is_settled or not is_plain:
            return is_plain
    return False


@step
def _read(model: Steady, own: Passes, log_q: Array) -> None:
    """The answer's masses, policy and shares. `scores` gets each entry's part in the mean over
    those above the centre, and over those below it. Inside the ball all count as above."""
    row_of, radius, mass, policy = (
        model.links.row_of,
        model.radius,
        own.states[3],
        own.rows[1],
    )
    (horizon, width, actions), own.states[:] = row_of.shape, 0.0
    for k in range(horizon):
        for s in range(width):
            for a in range(actions):
                p, first, row = (
                    own.shares[k, s, a],
                    ((k * width + s) * actions + a) * width,
                    row_of[k, s, a],
                )
                total = gained = risen = fallen = 0.0
                for j in range(width):
                    p[j] = math.exp(log_q[first + j])
                    total += p[j]
                for j in range(width):
                    p[j] = p[j] / total if total else 0.0
                    gained += max(p[j] - own.centre[0, row, j], 0.0)
                is_inside = gained < radius[row] / 2 - 1e-12
                for j in range(width):
                    own.scores[0, k, s, a, j] = p[j] * (
                        is_inside or p[j] > own.centre[0, row, j] * (1 + 1e-11)
                    )
                    own.scores[1, k, s, a, j] = p[j] * (
                        not is_inside and p[j] < own.centre[0, row, j] * (1 - 1e-11)
                    )
                    risen, fallen = (
                        risen + own.scores[0, k, s, a, j],
                        fallen + own.scores[1, k, s, a, j],
                    )
                for j in range(width):
                    own.scores[0, k, s, a, j] /= risen + 1e-300
                    own.scores[1, k, s, a, j] /= fallen + 1e-300
                policy[k, s, a], mass[k, s] = total, mass[k, s] + total
            for a in range(actions):
                policy[k, s, a] /= mass[k, s] + 1e-300


@step
def _adjoint(model: Steady, own: Passes, seed: Array, gradient: Array, growth: Array) -> bool:
    """The same passes, linearised. The Jacobian is symmetric, so the seed acts as a price."""
    (horizon, width, actions), discount = model.links.row_of.shape, model.discount
    guess, before, values, mass = own.states[0], own.states[1], own.states[2], own.states[3]
    (rate, momentum), means, policy = heavy_ball(horizon), own.rows[0], own.rows[1]
    inverse, price = 1 / model.weights[0], own.ahead[0]
    for passes in range(int(60 * math.sqrt(horizon))):
        for k in range(horizon - 1, -1, -1):
            for s in range(width):
                values[k, s] = guess[k, s]
                for a in range(actions):
                    first = unsigned(((k * width + s) * actions + a) * width)
                    mean = above = below = 0.0
                    for j in range(unsigned(width)):
                        price[j] = inverse * seed[first + j] + discount * values[k + 1, j]
                        mean += own.shares[k, s, a, j] * price[j]
                        above += own.scores[0, k, s, a, j] * price[j]
                        below += own.scores[1, k, s, a, j] * price[j]
                    for j in range(unsigned(width)):
                        gradient[first + j] = (own.scores[0, k, s, a, j] > 0) * (
                            above - price[j]
                        ) + (own.scores[1, k, s, a, j] > 0) * (below - price[j])
                    means[k, s, a], values[k, s] = mean, values[k, s] + policy[k, s, a] * mean
        growth[:], error, size = 0.0, 0.0, 0.0
        for k in range(horizon):
            for s in range(width):
                grown = growth[k, s] / (mass[k, s] + 1e-300)
                for a in range(actions):
                    first, flow = (
                        unsigned(((k * width + s) * actions + a) * width),
                        mass[k, s] * policy[k, s, a],
                    )
                    of_row = grown + values[k, s] - guess[k, s] - means[k, s, a]
                    for j in range(unsigned(width)):
                        gradient[first + j] = (
                            flow * own.shares[k, s, a, j] * (gradient[first + j] + of_row)
                        )
                        growth[k + 1, j] += discount * gradient[first + j]
                error, size = max(error, abs(grown - guess[k, s])), max(size, abs(values[k, s]))
                change = rate * (grown - guess[k, s]) + momentum * (guess[k, s] - before[k, s])
                guess[k, s], before[k, s] = guess[k, s] + change, guess[k, s]
        if passes and error <= 1e-12 * size:
            return True
    return False


@entry_point
def ball_passes(batch: Steady, queue: Array, tables: Array, is_adjoint: bool) -> bool:
    """As `soft_passes`."""
    (table, q, log_q), (horizon, width, actions) = tables, batch.links.row_of.shape
    own = Passes(
        np.empty((2, width * actions, width)), np.empty((2, horizon, width, actions, width)),
        np.zeros((horizon, width, actions, width)), np.empty((2, horizon, width, actions)),
        np.empty((4, horizon + 1, width)), np.empty((2, width)),
    )  # fmt: skip
    growth, shares, policy = np.empty((horizon + 1, width)), own.shares.ravel(), own.rows[1].ravel()
    for turn in range(len(q)):
        n = next_member(queue, turn)
        if n >= len(q):
            break
        model = member_of(batch, n)
        if is_adjoint:
            is_plain = _load(model, own, np.zeros(len(shares)))
            for value in log_q[n]:
                is_plain &= value > -600 or value == -math.inf
            _read(model, own, log_q[n])
            is_plain = is_plain and _adjoint(model, own, table[n], q[n], growth)
        else:
            is_plain, mass = (
                _load(model, own, table[n]) and _settle(model, own),
                own.states[3].ravel(),
            )
            for i in range(len(shares)):
                q[n, i] = mass[i // (actions * width)] * policy[i // width] * shares[i]
                log_q[n, i] = math.log(q[n, i])
                is_plain &= (
                    q[n, i] > 1e-250 or mass[i // (actions * width)] * policy[i // width] == 0
                )
        if not is_plain:
            return False
    return True
