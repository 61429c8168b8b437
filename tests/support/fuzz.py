"""Hard random projections against the certificate: `make fuzz`. A seeded part runs in the tests."""

import argparse
import collections
import contextlib
import math
import os
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from unittest import mock

import certificate
import fuzz_gaps
import fuzz_kinds
import numpy as np
import torch
from scipy.sparse import csr_array

import occupancy
from occupancy.projection.solver.layered import setup

KINDS = fuzz_kinds.KINDS | fuzz_gaps.KINDS
MEMBERS = 20
WRONG = 1e-7  # a residual above this is a wrong answer
# What the set-up may choose: whether there are blocks, and the links below which it iterates.
LINEAR_SOLVERS = {
    "blocks": (True, 0),
    "iteration": (True, setup.ALWAYS),
    "iteration alone": (False, setup.ALWAYS),
}
TERMS = {
    "barrier": [(0.0, 1.0)],
    "entropy": [(1.0, 1.0)],
    "tsallis": [(0.5, 1.0)],
    "sum": [(0.0, 0.1), (1.0, 0.5), (0.3, 2.0)],
}


@contextlib.contextmanager
def linear_solver(name):
    with mock.patch.object(setup, "choice", lambda shape: LINEAR_SOLVERS[name]):
        yield


def regularizer_of(terms):
    kinds = {0.0: occupancy.LogBarrier, 1.0: occupancy.Entropy}
    parts = [kinds[p](w) if p in kinds else occupancy.Tsallis(w, alpha=p) for p, w in terms]
    return sum(parts[1:], parts[0])


def _kernel(rng, real):
    """Dense, sparse or deterministic rows, and sometimes twin actions, which make ties."""
    shape = (MEMBERS, *real.shape)
    weights = (rng.gamma(rng.choice([1.0, 0.1]), size=shape) + 1e-12) * real
    order = rng.random(shape) * real
    kept = (order >= order.max(-1, keepdims=True)) | (
        rng.random(shape) < rng.choice([0, 0.4, 1, 1])
    )
    kernel = weights * kept
    if rng.random() < 0.3:
        kernel[..., -1, :] = kernel[..., 0, :]
    return kernel / kernel.sum(-1, keepdims=True).clip(1e-300)


def _bounds(rng, kernel, boxed):
    if not boxed:
        kept = 1 - rng.choice([0, 0, 0.3]) * rng.random((*kernel.shape[:-1], 1))
        return kernel * kept, kernel * kept
    width = rng.choice([2.0, 2.0, 0.3, 0.1, 1e-2, 1e-5, 1e-9, 0.0])
    below, above = width * rng.uniform(0.5, 1, (2, *kernel.shape))
    return (kernel - below).clip(0, 1), (
        kernel + above * (kernel > 0 if rng.random() < 0.5 else 1)
    ).clip(0, 1)


def _polytope(rng, boxed):
    """The polytope, and each member's layers and start for the certificate."""
    horizon, width, actions = (
        int(rng.choice(c)) for c in ([1, 2, 2, 3, 4, 7], [1, 2, 2, 3, 5], [1, 2, 2, 3])
    )
    if rng.random() < 0.6:
        layout = occupancy.Layout((1, *[width] * (horizon - 1), 1), actions)
        ends = _bounds(rng, _kernel(rng, layout.triples().numpy()), boxed)
        kind = occupancy.BoxPolytope if boxed else occupancy.KernelPolytope
        members = [
            (certificate.dense_layers(layout, *pair, boxed), {0: 1.0})
            for pair in zip(*ends, strict=True)
        ]
        return kind(layout, *map(torch.from_numpy, ends[: 1 + boxed])), members
    lower, upper = _bounds(rng, _kernel(rng, np.ones((width, actions, width))), boxed)
    start = _kernel(rng, np.ones((1, width)))[:, 0]
    tables = [torch.from_numpy(end).to_sparse() for end in (lower, upper)[: 1 + boxed]]
    kind = occupancy.StationaryBox if boxed else occupancy.StationaryPolytope
    places, members = np.nonzero((upper > 0).any(0).reshape(-1, width)), []
    for *ends, first in zip(lower, upper, start, strict=True):
        ends = [
            csr_array((end.reshape(-1, width)[places], places), (width * actions, width))
            for end in ends
        ]
        rows = certificate.rows_of(*ends, actions, boxed)
        members.append(([rows] * horizon, {s: p for s, p in enumerate(first) if p}))
    return kind(*tables, torch.from_numpy(start), horizon=horizon), members


def _flat_in_part(rng, shape, draw):
    """A table that is constant along none, some or all of a point's axes."""
    kept = len(shape) - rng.choice([0, 0, 0, 1, 2, len(shape) - 1])
    return np.broadcast_to(draw((*shape[:kept], *[1] * (len(shape) - kept))), shape).copy()


def _cost(rng, shape):
    largest = rng.choice([0, 0, 2, 4, 8, 16, 30])
    if rng.random() < 0.5:
        return rng.normal(size=shape) * 10.0**largest * (rng.random() < 0.9)
    sizes = _flat_in_part(
        rng, shape, lambda s: 10 ** rng.uniform(0, largest, s) * (rng.random(s) < 0.5)
    )
    return sizes + rng.normal(size=shape)


def _log_center(rng, shape):
    least = rng.choice([0.0, -4.0, math.log(1e-25), math.log(1e-25)])
    return _flat_in_part(rng, shape, lambda s: rng.uniform(least, 0, s)) if least else None


def case(seed, backend="numba"):
    """Solve MEMBERS problems cold, then warm. Lists (kind, member, status, residual)."""
    rng = np.random.default_rng(seed)
    boxed, name, solver = (
        rng.random() < 0.6,
        rng.choice(list(TERMS)),
        rng.choice(list(LINEAR_SOLVERS)),
    )
    polytope, members = _polytope(rng, boxed)
    shape, terms = (MEMBERS, *polytope.point_shape), TERMS[name]
    if rng.random() < 0.2:
        terms = [(power, weight * 10 ** rng.uniform(-1, 1, shape[1:])) for power, weight in terms]
    given = [(power, torch.tensor(weight, dtype=torch.float64)) for power, weight in terms]
    layer = occupancy.BregmanProjection(regularizer_of(given), backend=backend)
    terms = [(power, np.reshape(w, (shape[1], -1)) if np.ndim(w) else w) for power, w in terms]
    cost, log_center, solution, results = _cost(rng, shape), _log_center(rng, shape), None, []
    for start in ("cold", "warm"):
        if solution is not None:  # from a near problem, or from an unrelated one
            cost = cost + rng.normal(size=shape) if rng.random() < 0.6 else _cost(rng, shape)
        center = None if log_center is None else torch.from_numpy(log_center)
        with linear_solver(solver):
            solution = layer.solve(
                polytope, torch.from_numpy(cost), log_center=center, warm=solution
            )
        kind = (type(polytope).__name__, str(name), str(solver), start)
        for n, status in enumerate(solution.status.tolist()):
            own = [None if t is None else t[n].reshape(shape[1], -1) for t in (cost, log_center)]
            problem = certificate.Problem(*members[n], boxed, own[0], terms, own[1])
            results.append(
                (
                    kind,
                    n,
                    status,
                    0.0 if status else certificate.residual(problem, solution.log_q[n]),
                )
            )
    return results


def _set_members(count):
    fuzz_kinds.MEMBERS = count


def _batch(kind, seed):
    torch.set_num_threads(1)
    if kind == "layered":
        return case(seed, "torch" if seed % 100 == 0 else "numba")
    return KINDS[kind](seed, kind)


def _fuzz(kind, arguments, pool):
    """Prints every failure and then the counts. Returns whether the kind passes."""
    size, end = len(_batch(kind, arguments.first_seed)), time.monotonic() + 60 * arguments.minutes
    seeds = range(arguments.first_seed, arguments.first_seed + math.ceil(arguments.solves / size))
    solves, flagged, wrong, worst = collections.Counter(), collections.Counter(), 0, 0.0
    for seed, results in zip(seeds, pool.map(_batch, [kind] * len(seeds), seeds), strict=True):
        for labels, member, status, error in results:
            solves.update(("all", *labels))
            flagged.update(("all", *labels) if status else ())
            wrong, worst = wrong + (not error <= WRONG), max(worst, error)
            if status or not error <= WRONG:
                verdict = occupancy.Status(status).name if status else f"WRONG by {error:.1e}"
                print(f"seed {seed}, member {member}, {', '.join(labels)}: {verdict}", flush=True)
        if time.monotonic() > end:
            break
    for part, count in sorted(solves.items()):
        print(f"{kind:12} {part:20} {count:9,} solves {flagged[part]:6,} flagged")
    print(f"{kind}: {wrong} wrong. The largest error is {worst:.1e}.", flush=True)
    return not wrong and not flagged["ordinary"] and flagged["all"] <= solves["all"] / 1000


def main():
    kinds = ["layered", *KINDS]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kinds", nargs="*", default=kinds, help=f"any of {', '.join(kinds)}")
    parser.add_argument("--solves", type=float, default=1e5, help="of each kind")
    parser.add_argument("--minutes", type=float, default=math.inf, help="at most, for each kind")
    parser.add_argument("--first-seed", type=int, default=1_000_000)
    parser.add_argument("--processes", type=int, default=os.cpu_count())
    parser.add_argument("--members", type=int, default=fuzz_kinds.MEMBERS, help="of a batch")
    arguments = parser.parse_args()
    _set_members(arguments.members)
    with ProcessPoolExecutor(arguments.processes, None, _set_members, [arguments.members]) as pool:
        verdicts = [_fuzz(kind, arguments, pool) for kind in arguments.kinds]
    return not all(verdicts)


if __name__ == "__main__":
    sys.exit(main())
