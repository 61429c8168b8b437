"""Algorithms 1 and 4 as the paper prints them: dictionaries, loops, an LP solver and CVXPY.

One run, no padding, no warm start, and no code from the package. A state is (layer, index).
"""

import math
from collections import Counter

import cvxpy as cp
import numpy as np
from scipy.optimize import linprog


class Paper:
    """The parts that both algorithms share."""

    def __init__(self, widths, actions, episodes, corruption, width_scale, delta):
        self.widths, self.A, self.T, self.C = widths, actions, episodes, corruption
        self.L, self.S, self.width_scale = len(widths) - 1, sum(widths), width_scale
        self.log_iota = math.log(self.S * self.A * self.T / delta)
        self.states = [(k, i) for k in range(self.L) for i in range(widths[k])]
        self.pairs = [(s, a) for s in self.states for a in range(actions)]
        self.triples = [(s, a, n) for s, a in self.pairs for n in self.after(s)]
        self.m, self.z, self.epoch = Counter(), Counter(), 0
        self.new_epoch()

    def after(self, s):
        return [(s[0] + 1, i) for i in range(self.widths[s[0] + 1])]

    def new_epoch(self):
        self.epoch += 1
        self.m_before, self.lo, self.hi = Counter(self.m), {}, {}
        for s, a, n in self.triples:
            m, mean, B = self.m[s, a], 1 / len(self.after(s)), 1
            if m:
                mean = self.m[s, a, n] / m
                B = 16 * math.sqrt(mean * self.log_iota / m) + 64 * (self.C + self.log_iota) / m
                B = min(1, self.width_scale * B)
            self.lo[s, a, n], self.hi[s, a, n] = max(0, mean - B), min(1, mean + B)

    def count(self, steps):
        """Return whether a new epoch begins."""
        for s, a, n, _ in steps:
            self.m[s, a] += 1
            self.m[s, a, n] += 1
        ended = any(self.m[s, a] >= max(1, 2 * self.m_before[s, a]) for s, a, _, _ in steps)
        if ended:
            self.new_epoch()
        return ended

    def mass(self, holds):
        return np.array([float(holds(*triple)) for triple in self.triples])

    def omega(self):
        """E q = e and G q <= 0 describe the occupancy measures of the confidence set."""
        E = [self.mass(lambda s, a, n, x=x: (s == x) - (n == x)) for x in self.states]
        G = []
        for triple, entry in zip(self.triples, np.eye(len(self.triples)), strict=True):
            row = self.mass(lambda s, a, n, pair=triple[:2]: (s, a) == pair)
            if self.lo[triple] > 0:
                G.append(self.lo[triple] * row - entry)
            if self.hi[triple] < 1:
                G.append(entry - self.hi[triple] * row)
        return np.array(E), np.eye(len(E))[0], np.array(G).reshape(-1, len(self.triples))

    def upper_occupancy(self):
        """u(s), as the largest q(s) among the measures with the present policy."""
        E, e, G = self.omega()
        plays = [
            self.mass(lambda s, a, n, x=x, b=b: (s == x) * ((a == b) - self.pi[x, b]))
            for x, b in self.pairs
            if b > 0
        ]
        u = {}
        for x in self.states:
            best = linprog(
                -self.mass(lambda s, a, n, x=x: s == x),
                A_ub=G,
                b_ub=np.zeros(len(G)),
                A_eq=np.vstack([E, plays]),
                b_eq=np.r_[e, np.zeros(len(plays))],
            )
            assert best.status == 0
            u[x] = min(1.0, -best.fun)
        return u

    def estimate_and_bonus(self, steps):
        u = self.upper_occupancy()
        estimate = dict.fromkeys(self.pairs, 0.0)
        for s, a, _, loss in steps:
            estimate[s, a] = loss / (u[s] * self.pi[s, a])
        bonus = {}
        for s in self.states:
            j = -math.ceil(math.log2(u[s]))
            self.z[s, j] += 1
            share = min(1, max(0, self.C / (2 * self.L) - self.z[s, j] + 1))
            bonus[s] = share * 4 * self.L / u[s]
        return estimate, bonus

    def set_policy(self, q):
        """pi in proportion to q(s, a), and uniform in states that q never reaches."""
        self.pi = {}
        for s, a in self.pairs:
            total = sum(q[s, b] for b in range(self.A))
            self.pi[s, a] = q[s, a] / total if total else 1 / self.A

    def table(self, by_pair):
        padded = np.zeros((self.L, max(self.widths), self.A))
        for (s, a), value in by_pair.items():
            padded[(*s, a)] = value
        return padded

    def update(self, states, actions, losses):
        steps = zip(states, actions, states[1:], losses, strict=False)
        self.learn([((k, s), a, (k + 1, n), loss) for k, (s, a, n, loss) in enumerate(steps)])


def minimise(objective, constraints):
    problem = cp.Problem(cp.Minimize(objective), constraints)
    problem.solve(solver=cp.SCS, eps_abs=1e-11, eps_rel=1e-11, max_iters=200_000)
    assert problem.status == cp.OPTIMAL


class Algorithm1(Paper):
    def __init__(self, widths, actions, episodes, corruption, width_scale):
        super().__init__(widths, actions, episodes, corruption, width_scale, 1 / episodes)
        rate = math.sqrt(self.S**2 * self.A * self.log_iota / (self.L * self.T))
        self.eta = min(rate, 1 / (8 * self.L))
        sizes = [widths[s[0]] * actions * widths[n[0]] for s, _, n in self.triples]
        self.set_iterate(1 / np.array(sizes))

    def set_iterate(self, q):
        self.q, by_pair = q, Counter()
        for (s, a, _), value in zip(self.triples, q, strict=True):
            by_pair[s, a] += value
        self.set_policy(by_pair)

    def learn(self, steps):
        estimate, bonus = self.estimate_and_bonus(steps)
        self.count(steps)
        loss = np.array([estimate[s, a] - bonus[s] for s, a, _ in self.triples])
        ratio = cp.Variable(len(self.q))  # q / q_t, which keeps the problem well scaled
        q = cp.multiply(ratio, self.q)
        E, e, G = self.omega()
        divergence = cp.sum(ratio - 1 - cp.log(ratio))
        minimise(self.eta * loss @ q + divergence, [E @ q == e, *([G @ q <= 0] if len(G) else [])])
        self.set_iterate(q.value)


class Algorithm4(Paper):
    def __init__(self, widths, actions, episodes, corruption, width_scale, gamma0=None):
        super().__init__(widths, actions, episodes, corruption, width_scale, 1 / episodes**2)
        self.gamma0 = gamma0 or 256 * self.L**2 * self.S
        self.restart()
        self.follow_the_leader()

    def restart(self):
        self.total = dict.fromkeys(self.pairs, 0.0)
        self.gamma = dict.fromkeys(self.pairs, self.gamma0)
        self.z = Counter()

    def follow_the_leader(self):
        reach = Counter({(0, 0): 1.0})  # under uniform play, to scale the variables by
        for s, a, n in self.triples:
            reach[n] += reach[s] / self.A * self.lo[s, a, n]
        live = [(s, a) for s, a in self.pairs if reach[s] > 0]
        ratio = cp.Variable(len(live))
        q = cp.multiply(ratio, np.array([reach[s] / self.A for s, _ in live]))
        flows = np.array(
            [
                [((s == x) - self.lo.get((s, a, x), 0)) / reach[x] for s, a in live]
                for x in self.states
                if reach[x] > 0
            ]
        )
        total, gamma = (np.array([table[p] for p in live]) for table in (self.total, self.gamma))
        objective = (total @ q - gamma @ cp.log(ratio)) / self.gamma0
        minimise(objective, [flows @ q == np.eye(len(flows))[0]])
        self.q = dict.fromkeys(self.pairs, 0.0) | dict(zip(live, q.value, strict=True))
        self.set_policy(self.q)

    def learn(self, steps):
        estimate, bonus = self.estimate_and_bonus(steps)
        Q, V = {}, {(self.L, 0): 0.0}
        for s in reversed(self.states):
            for a in range(self.A):
                Q[s, a] = estimate[s, a] + sum(self.lo[s, a, n] * V[n] for n in self.after(s))
            V[s] = sum(self.pi[s, a] * Q[s, a] for a in range(self.A))
        for s, a in self.pairs:
            self.total[s, a] += estimate[s, a] - bonus[s]
            nu = self.q[s, a] ** 2 * (Q[s, a] - V[s]) ** 2
            self.gamma[s, a] += nu / (2 * self.gamma[s, a] * self.log_iota)
        if self.count(steps):
            self.restart()
        self.follow_the_leader()
