"""A 120-digit solution of a small projection, by dense Newton on the KKT equations.

The candidate only suggests a start and the active bounds. The result is certified by feasibility
and the signs of the multipliers, so a wrong candidate cannot confirm itself.
"""

import mpmath as mp
import numpy as np

from occupancy import BoxPolytope


def _slope_and_curvature(regularizer, q, factor):
    slope = curvature = 0
    for power, weight in zip(regularizer._powers, regularizer._weights, strict=True):
        if power == 1:
            slope, curvature = slope + weight * mp.log(q), curvature + weight / q
        else:
            term = weight * (power or 1) * q ** (mp.mpf(power) - 1)
            slope, curvature = slope - term, curvature + (1 - mp.mpf(power)) * term / q
    return factor * slope, factor * curvature


def _constraints(boxed, lower, upper, points, candidate):
    """Flow equations, and bounds as (normal, is active) with normal . q >= 0."""
    flows, bounds = [], []
    for layer, state in sorted({point[:2] for point in points}):
        flow = []
        for point in points:
            arrives = 0
            if point[0] == layer - 1:
                arrives = point[3] == state if boxed else lower[(*point, state)]
            flow.append(mp.mpf(point[:2] == (layer, state)) - arrives)
        flows.append(flow)
    for point in points if boxed else []:
        share = candidate[point] / candidate[point[:3]].sum()
        for sign, table in ((1, lower), (-1, upper)):
            if 0 < (bound := table[point]) < 1:
                normal = [
                    sign * ((p == point) - mp.mpf(bound) * (p[:3] == point[:3])) for p in points
                ]
                bounds.append((normal, abs(share / bound - 1) < 1e-12))
    return flows, bounds


@mp.workdps(120)
def exact_points(
    polytope, regularizer, candidate, cost, lower, upper=None, log_center=None, weight=1
):
    """The value of each point that has mass. The tables are arrays, of floats or of mp numbers."""
    candidate, weight = candidate.numpy(), np.asarray(weight).item()
    points = [tuple(map(int, point)) for point in np.argwhere(candidate > 0)]
    flows, bounds = _constraints(isinstance(polytope, BoxPolytope), lower, upper, points, candidate)
    normals = mp.matrix(flows + [normal for normal, active in bounds if active])
    target = mp.matrix([1] + [0] * (normals.rows - 1))
    linear = [mp.mpf(cost[point]) for point in points]
    if log_center is not None:
        centre = [mp.exp(log_center[point]) for point in points]
        linear = [
            c - _slope_and_curvature(regularizer, z, weight)[0]
            for c, z in zip(linear, centre, strict=True)
        ]

    q = mp.matrix([candidate[point] for point in points])
    for _ in range(12):
        slopes, curvatures = zip(
            *(_slope_and_curvature(regularizer, x, weight) for x in q), strict=True
        )
        gradient = mp.matrix(linear) + mp.matrix(slopes)
        inverse = mp.diag([1 / curvature for curvature in curvatures])
        scaled = normals * inverse
        multipliers = mp.lu_solve(scaled * normals.T, target - normals * q + scaled * gradient)
        step = inverse * (normals.T * multipliers - gradient)
        q += step
        if max(abs(change / x) for change, x in zip(step, q, strict=True)) < 1e-50:
            break
    else:
        raise AssertionError("the candidate is not near a solution")
    assert all(value > 0 for value in list(multipliers)[len(flows) :])
    assert all(mp.fdot(normal, q) > 0 for normal, active in bounds if not active)
    return dict(zip(points, q, strict=True))


def exact_solution(polytope, cost, regularizer, candidate, log_center=None):
    boxed, exact = isinstance(polytope, BoxPolytope), np.zeros(candidate.shape)
    ends = (polytope.lower, polytope.upper) if boxed else (polytope.kernel, None)
    tables = [None if table is None else table.numpy() for table in (cost, *ends, log_center)]
    for point, value in exact_points(polytope, regularizer, candidate, *tables).items():
        exact[point] = float(value)
    return exact
