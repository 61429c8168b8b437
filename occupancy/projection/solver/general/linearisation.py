"""The optimality conditions, linearised at a point. Newton's step and all derivatives solve them.

A change of the prices moves ln q by the *response*, which is -D price / q. The potentials must
then move so that the flows stay in balance.

The transposed equations are the same ones with every quantity multiplied by its own mass. So one
text serves both: the masses weigh the sums towards the states, or else the way back.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from occupancy._base.segments import each_or_zero, sums
from occupancy.projection.solver.constants import LEAST_NORM
from occupancy.projection.solver.general.linear import Algebra
from occupancy.projection.solver.general.load import Model
from occupancy.projection.solver.general.masses import arrivals, log_moves
from occupancy.projection.solver.general.point import Point, groups_of
from occupancy.projection.solver.general.system import Goal, Matrix, System, Trade

_MOST_ROUNDS = 20
_LEAST_SLACK = 1e-20  # of a state whose separable terms all have weight 0


class Solved(NamedTuple):
    potentials: Tensor
    change: Tensor
    error: Any  # [..., B, 1]: the largest relative imbalance, if it was measured


class Linearisation:
    """Vectors are `[..., B, n]`."""

    def __init__(
        self, model: Model, algebra: Algebra, point: Point, transposed: bool = False
    ) -> None:
        self._model, self._point, self._transposed = model, point, transposed
        graph, stiffness = model.graph, point.stiffness
        self.policy = graph.by_state(point.log_policy.exp() * model.live_rows)
        self.mass = point.log_mass.exp() * model.reachable
        if algebra.in_range:
            inverse = torch.exp(-point.log_mass)
            response, arrival = model.kernel, model.kernel.scaled(self.rows, inverse)
        else:
            moves = log_moves(model, point.log_policy, point.log_share)
            self._flows = arrivals(model, moves, point.log_mass)[0]
            response, arrival = model.kernel, Matrix(graph, self._flows)
        trade = None
        if model.box is not None:
            stiffness, response, arrival, trade = self._of_box()
        self._ahead, self._behind = (response, arrival)[:: -1 if transposed else 1]

        resistance = stiffness if model.causal is None else stiffness + model.causal
        give = self._give = graph.by_state(torch.where(model.live_rows, 1 / resistance, 0.0))
        parts = self.policy * give
        own = total = parts.sum(-1).where(model.reachable, 1.0)
        modes = (model.reachable.double(), self.mass)
        back, forth = parts / total[..., None], give / total[..., None]
        if not model.powers:  # nothing resists a change of a state's mass, so two chains are left
            self._values = algebra(System(back, response, modes))
            self._carry = algebra(System(forth, arrival, modes[::-1]))
            return
        if model.causal is not None:
            slack = (parts * graph.by_state(stiffness)).sum(-1).clamp_min(_LEAST_SLACK)
            self._slack = slack.where(model.reachable, 1.0)
            own = total / self._slack
        self._solver = algebra(
            System(back, response, modes, arrival, forth, own, give, total, trade)
        )

    @property
    def rows(self) -> Tensor:
        """Their masses."""
        return (self.policy * self.mass[..., None]).flatten(-2)

    def _of_box(self) -> tuple[Tensor, Matrix, Matrix, Trade]:
        """The rows' stiffness, their response and arrival, and what their free entries trade."""
        model, graph, point, share = self._model, self._model.graph, self._point, self._point.share
        stiffness = model.in_rows(torch.where(point.free, 0.0, share * point.stiffness))
        self._gain, self._groups, pairs, traded = model.live.double(), [], [], share.new_zeros(())
        for group in groups_of(point):
            compliance = torch.where(group, 1 / point.stiffness, 0.0)
            room, total = model.in_rows(share * group), model.in_rows(share * compliance)
            inverse = torch.where(total > 0, 1 / total, 0.0)
            soft, sideways = compliance * model.on_points(inverse), self._flows * compliance
            self._gain = torch.where(group, soft * model.on_points(room), self._gain)
            stiffness, sideways = stiffness + room * room * inverse, model.discount * sideways
            traded = traded + sums(sideways, graph.target, graph.states + 1)[:, :-1]
            self._groups.append((compliance, soft))
            pairs.append((Matrix(graph, sideways), Matrix(graph, share * soft)))
        self._links = (model.discount, self._flows)[:: -1 if self._transposed else 1]
        response, arrival = model.discount * share * self._gain, self._flows * self._gain
        return stiffness, Matrix(graph, response), Matrix(graph, arrival), Trade(traded, pairs)

    def to_rows(self, points: Tensor) -> Tensor:
        if self._model.box is None:
            return points
        return self._model.in_rows(points if self._transposed else self._point.share * points)

    def from_rows(self, rows: Tensor) -> Tensor:
        if self._model.box is None or not self._transposed:
            return self._model.on_points(rows)
        return self._point.share * self._model.on_points(rows)

    def to_states(self, rows: Tensor) -> Tensor:
        rows = self._model.graph.by_state(rows)
        return (rows if self._transposed else self.policy * rows).sum(-1)

    def from_states(self, states: Tensor) -> Tensor:
        if self._transposed:
            return (self.policy * states[..., None]).flatten(-2)
        return self._model.graph.of_rows(states)

    def prices(self, potentials: Tensor) -> Tensor:
        """-A' potentials."""
        model, own = self._model, self.from_rows(self.from_states(potentials))
        if model.box is None:
            return self._ahead.gather(potentials) - own
        factor = self._links[0] if self._transposed else self._links[0] * model.live
        return factor * each_or_zero(potentials, model.graph.target) - own

    def flows(self, change: Tensor) -> tuple[Tensor, Tensor]:
        """What a change of the points does to each state's inflow, and to its outflow."""
        graph, outflow = self._model.graph, self.to_states(self.to_rows(change))
        if self._model.box is None:
            return self._behind.spread(change), outflow
        return sums(self._links[1] * change, graph.target, graph.states + 1)[..., :-1], outflow

    def response(self, price: Tensor) -> Tensor:
        model, give = self._model, self._give.flatten(-2)
        change = -give * (price if model.box is None else self.to_rows(self._gain * price))
        if model.causal is not None and model.powers:
            growth = self.from_states(self.to_states(change) / self._slack)
            change = change + give * model.causal * growth
        if model.box is None:
            return change
        change = self._gain * self.from_rows(change)
        for compliance, soft in self._groups:
            change = change - compliance * (price - self.from_rows(self.to_rows(soft * price)))
        return change

    def _balanced(self, change: Tensor, imbalance: Tensor, goal: Goal) -> tuple[Any, Tensor]:
        if not self._model.powers:
            carry = self._values if self._transposed else self._carry
            return 0.0, change + self.from_states(carry.solve(imbalance, True, goal))
        potentials = self._solver.solve(imbalance, self._transposed, goal)
        return potentials, change + self.response(self.prices(potentials))

    def _gross(self, change: Tensor) -> Tensor:
        """The flows that a change of this size causes in each state, or causes on average."""
        arriving, leaving = self.flows(change.abs())
        share = self.mass / self.mass.sum(1, keepdim=True)
        if self._transposed:
            return arriving + leaving + share * leaving.sum(-1, keepdim=True) + LEAST_NORM
        return arriving + leaving + (share * leaving).sum(-1, keepdim=True) + LEAST_NORM

    def solve(self, price: Tensor, inflow: Any, forcing: Any, accuracy: Any = None) -> Solved:
        """The potentials and the change of ln q that balance this price and this extra inflow.

        The response to a price may be far larger than what is left of it after balancing. With an
        `accuracy`, the rest of the imbalance is removed until it is that small, or stops falling.
        """
        potentials: Any = 0.0
        if not self._model.powers:
            values = self._carry if self._transposed else self._values
            norm = self._gross(price) if self._transposed else 1.0
            potentials = values.solve(self.to_states(price), False, Goal(1e-13, norm))
            price = price + self.prices(potentials)
        change, error = self.response(price), None
        norm = (
            self._gross(change) + abs(inflow) if self._transposed or accuracy is not None else 1.0
        )
        floor = last = 1e-16 * norm
        for rounds in range(_MOST_ROUNDS):
            arriving, leaving = self.flows(change)
            imbalance = arriving - leaving + inflow
            if rounds:
                norm, before = self._gross(change) + abs(inflow) + floor, error
                error = (imbalance.abs() / norm).amax(-1, keepdim=True)
                has_moved = ((norm < 0.1 * last) | (last < 0.1 * norm)).any()  # as noise does
                is_falling = before is None or (error < 0.5 * before) | has_moved
                if not ((error > accuracy) & is_falling).any():
                    break
                forcing = (0.1 * accuracy / error).clamp(1e-10, 0.1)
                # Pivots would carry the heavy states' rounding into the light ones' equations.
                imbalance = imbalance.where(imbalance.abs() > 0.1 * accuracy * norm, 0.0)
            last = norm
            more, change = self._balanced(change, imbalance, Goal(forcing, norm))
            potentials = potentials + more
            if accuracy is None:
                break
        return Solved(potentials, change, error)
