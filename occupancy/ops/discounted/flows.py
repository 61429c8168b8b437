"""The flows of one member at given potentials, and their derivatives."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.sparse import csr_array, diags_array

from occupancy.ops.discounted.rows import Response, responder_for
from occupancy.ops.sparse_solve import factorised
from occupancy.structure.constants import (
    LOG_NOISE,
    MAX_LOG_MASS,
)
from occupancy.tensor.regularizer import price_at
from occupancy.tensor.solver.load import Loaded, Settings

_NOISE = 4 * np.finfo(np.float64).eps


class Point(NamedTuple):
    potential: np.ndarray  # of each state, less the last element, which is common to all
    response: Response
    gap: np.ndarray  # ln(outflow / inflow)
    log_mass: np.ndarray
    parts: np.ndarray  # each term's part of its outflow, or minus that of its inflow


class Member:
    """One problem, over its live states and points."""

    def __init__(self, loaded: Loaded, settings: Settings, discount: float) -> None:
        self.loaded, self.settings, self.discount = loaded, settings, discount
        graph, (links,), actions = loaded.graph, loaded.graph.layers, loaded.graph.shape[2]
        self.live = np.flatnonzero(loaded.live_points[0].numpy())
        self._respond = responder_for(loaded, settings, self.live)
        self._weights = loaded.weights[:, self.live]
        self._row = graph.rows.owner.numpy()[self.live] if graph.boxed else self.live
        states, self._state = np.unique(self._row // actions, return_inverse=True)
        sender, chance = np.arange(len(self.live)), np.ones(len(self.live))
        used, self.cost = self.live, loaded.cost[0].numpy()[self.live]
        if not graph.boxed:
            shares, row = loaded.layers[0].share[0].numpy(), links.row.numpy()
            used = np.flatnonzero((shares > 0) & loaded.live_rows[0].numpy()[row])
            sender, chance = np.searchsorted(self.live, row[used]), shares[used]
        target = np.searchsorted(states, links.successor.numpy()[used])
        is_full = (
            np.ones(len(self.live), bool)
            if graph.boxed
            else loaded.layers[0].full[0].numpy()[self.live]
        )
        # With full rows, no policy avoids the least cost.
        self.cost = (
            self.cost - self.cost.min() if is_full.all() else self.cost + float(loaded.rebate)
        )
        self._per_unit = 1 - discount * np.where(
            is_full, 1.0, np.bincount(sender, chance, len(is_full))
        )

        points, numbers = np.arange(len(self.live)), np.arange(len(states))
        places = (np.r_[points, sender], np.r_[self._state, target])
        entries = np.r_[np.ones(len(points)), -discount * chance]
        self._spend = csr_array((entries, places), (len(points), len(states)))  # price = c - it v
        # The terms of each state's outflow, then those of its inflow. The last point has mass 1.
        with np.errstate(divide="ignore"):
            logs = np.log(np.r_[np.abs(entries), loaded.source[0].numpy()[states]])
        sums = np.r_[2 * self._state, 2 * target + 1, 2 * numbers + 1]
        order = np.argsort(sums, kind="stable")
        self._sum, self._log_factor = sums[order], logs[order]
        self._term = np.r_[places[0], np.full(len(states), len(points))][order]
        self._firsts = np.searchsorted(self._sum, np.arange(2 * len(states) + 1))
        self._sign = 1.0 - 2 * (self._sum % 2)

    def at(self, potential: np.ndarray, scale: float, last: Response | None) -> Point | None:
        """With the costs times `scale`. None outside the dual's domain."""
        price = (scale * self.cost - potential[-1] * self._per_unit) - self._spend @ potential[:-1]
        response = self._respond(price, last)
        if (
            response is None
            or not ((response.log_q > -np.inf) & (response.log_q < MAX_LOG_MASS)).all()
        ):
            return None
        logs = np.append(response.log_q, 0.0)[self._term] + self._log_factor
        top = np.maximum.reduceat(logs, self._firsts[:-1])
        terms = np.exp(logs - top[self._sum])
        totals = np.add.reduceat(terms, self._firsts[:-1])
        outflow, inflow = (top + np.log(totals)).reshape(-1, 2).T
        parts = self._sign * terms / totals[self._sum]
        return Point(potential, response, outflow - inflow, outflow, parts)

    def after(self, point: Point, step: np.ndarray, scale: float) -> Point | None:
        """The heaviest state's potential goes into the common part, or it would drown the rest."""
        moved = point.potential[:-1] + step
        common = moved[point.log_mass.argmax()]
        return self.at(
            np.append(moved - common, point.potential[-1] + common), scale, point.response
        )

    def _mixed(self, parts: np.ndarray) -> csr_array:
        """`[states, points]`: a value for each term, added up by point."""
        points = len(self.live)
        entries = (
            parts * (self._term < points),
            np.minimum(self._term, points - 1),
            self._firsts[::2],
        )
        return csr_array(entries, (len(self._firsts) // 2, points))

    def in_mass_units(self, point: Point) -> Point:
        """With (outflow - inflow) / the larger of the two as its gaps, and the parts of those."""
        parts = point.parts * np.exp(np.minimum(self._sign * point.gap[self._sum // 2], 0))
        return point._replace(gap=-np.sign(point.gap) * np.expm1(-np.abs(point.gap)), parts=parts)

    def jacobian(self, point: Point) -> csr_array:
        """Of the gaps in the potentials."""
        if point.response.share is None:
            softness = np.append(1 / point.response.stiffness, 0.0)[self._term]
            return self._mixed(point.parts * softness) @ self._spend
        live, (_, _, share, compliance, _) = self.live, point.response
        free_share = np.bincount(self._row, share * (compliance > 0))[self._row]
        traded = np.bincount(self._row, share * compliance)[self._row]
        spread = np.where(traded > 0, 1 / traded, 0.0)
        gain = (compliance == 0) + compliance * free_share * spread
        in_row = csr_array((np.ones(len(live)), (np.arange(len(live)), self._row)))

        def mean(left: np.ndarray, right: np.ndarray) -> Any:
            return diags_array(left) @ in_row @ (in_row.T @ (diags_array(right) @ self._spend))

        along = mean(gain / point.response.stiffness, share * gain)
        across = diags_array(compliance) @ self._spend - mean(
            compliance, share * compliance * spread
        )
        return self._mixed(point.parts) @ (along + across)

    def allowed(self, point: Point, scale: float) -> np.ndarray:
        """The gap that counts as closed: the tolerance, and what rounding the prices leaves."""
        size = np.abs(scale * self.cost) + abs(point.potential[-1]) * self._per_unit
        size += abs(self._spend) @ np.abs(point.potential[:-1])
        noise = _NOISE * size / point.response.stiffness
        if point.response.share is not None:
            noise += _NOISE * size * point.response.compliance
        return self._mixed(np.abs(point.parts)) @ noise + LOG_NOISE * np.abs(point.log_mass)

    def first_potential(self, scale: float) -> np.ndarray:
        """One value for all states, at which no point has more than an even share of the mass."""
        even = torch.full((1, len(self.live)), -math.log(len(self.live) * (1 - self.discount)))
        price = price_at(self._weights, self.settings.powers, even.double())[0][0].numpy()
        common = ((scale * self.cost - price) / self._per_unit).min()
        return np.append(np.zeros(self._spend.shape[1]), common)

    def potential_for(self, log_q: np.ndarray) -> np.ndarray | None:
        """The one under which each state's mean price is that of a guess."""
        if not np.isfinite(log_q).all():
            return None
        price = price_at(self._weights, self.settings.powers, torch.from_numpy(log_q)[None])[0]
        top = np.maximum.reduceat(
            log_q, np.searchsorted(self._state, np.arange(self._spend.shape[1]))
        )
        policy = csr_array((np.exp(log_q - top[self._state]), (self._state, np.arange(len(log_q)))))
        if (lu := factorised(policy @ self._spend)) is None:
            return None
        found = lu.solve(policy @ (self.cost - price[0].numpy()))
        return np.append(found - found[top.argmax()], found[top.argmax()])
