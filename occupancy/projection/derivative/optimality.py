"""The projection's derivatives of any order, from its optimality conditions F(z, tables) = 0.

By the implicit function theorem the gradient is -w' dF/dtables, where w solves J' w = the incoming
gradient and J is F's Jacobian in z. That solve has derivatives by the same theorem.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from occupancy._base.autograd import ImplicitProblem, Tensors, constants, pullback, pulled, solved
from occupancy._base.checks import first_index, require_memory
from occupancy._base.devices import with_autograd
from occupancy._base.segments import each, joined, with_one_axis
from occupancy._graph.graph import Graph, graph_of, used_values
from occupancy.projection._failure import untrusted_gradient
from occupancy.projection.derivative.conditions import (
    centre_prices,
    parts_of,
    residual,
    solve_linearised,
    unknowns,
)
from occupancy.projection.derivative.corners import cornered
from occupancy.projection.solver.problem import (
    COST,
    DISCOUNT,
    LOG_CENTER,
    LOG_GUESS,
    LOWER,
    UPPER,
    USAGE,
    WEIGHTS,
    Problem,
    Settings,
)

_BYTES_PER_LINK = 200  # of its indices, and of what autograd keeps
_STEEP = 1e7  # prices beyond this, in units of the stiffness, cost a derivative its digits
_VISIBLE_NOISE = 1e-6  # as a share of the largest gradient, or of the incoming one
_TIMES_A_VALUE = (LOWER, UPPER, DISCOUNT)
_TIMES_A_PRICE = (*_TIMES_A_VALUE, WEIGHTS, LOG_CENTER, USAGE)


def seed_of_logs(log_q: Tensor, of_q: Tensor | None, of_log_q: Tensor | None) -> Tensor:
    """The incoming gradients in q and in ln q, as one in ln q."""
    live = log_q.isfinite()
    seed = torch.zeros_like(log_q) if of_log_q is None else torch.where(live, of_log_q, 0.0)
    if of_q is None:
        return seed
    q = torch.where(live, log_q, -math.inf).exp()
    return seed + q * torch.where(q > 0, of_q, 0.0)


class _Jacobian(ImplicitProblem):
    """From the right side, ln q, the multipliers and the tables to the solution."""

    def __init__(self, projection: "Projection", transposed: bool) -> None:
        self._projection, self._transposed = projection, transposed

    def solve(self, *inputs: Any) -> Tensors:
        axes = np.broadcast_shapes(*(t.shape[:-1] for t in inputs if t is not None))

        def flat(table: Any, may_be_shared: bool = True) -> Any:
            if table is not None and may_be_shared:  # as `vmap` leaves a table that it does not map
                table = table[tuple(slice(None if step else 1) for step in table.stride()[:-1])]
            if table is None or (may_be_shared and math.prod(table.shape[:-1]) == 1):
                return with_one_axis(table)
            return with_one_axis(table.expand(*axes, -1))

        sides, log_q, multipliers = (flat(table, False) for table in inputs[:3])
        tables = [flat(table, i != COST) for i, table in enumerate(inputs[3:])]
        problem, settings = self._projection.problem.with_tables(tables), self._projection.settings
        if len(sides):
            sides = solve_linearised(
                problem, settings, log_q, multipliers > 0, sides, self._transposed
            )
        return (sides.reshape(*axes, sides.shape[1]).clone(),)

    def gradients(
        self, found: Tensors, inputs: Sequence[Any], seeds: Sequence[Any], wanted: Sequence[bool]
    ) -> Sequence[Any]:
        projection, (sides, *rest) = self._projection, inputs
        (other,) = solved(_Jacobian(projection, not self._transposed), seeds[0], *rest)
        left, right = (found[0], other) if self._transposed else (other, found[0])

        def product(log_q: Tensor, multipliers: Tensor, *tables: Any) -> Tensors:
            z = unknowns(projection.problem, log_q, multipliers)
            conditions = projection.conditions(multipliers, wanted[3 + LOWER])
            return pullback(lambda z: conditions(z, *tables), [z + torch.zeros_like(left)])[1](
                (left,)
            )

        gradients = pulled(product, rest, [-right], wanted[1:])
        return [other.sum_to_size(sides.shape) if wanted[0] else None, *gradients]


class Projection(ImplicitProblem):
    """From the tables, without the guess, to q, ln q, the multipliers and the report."""

    smooth, reads = 3, (1, 2)

    def __init__(
        self, problem: Problem, settings: Settings, solver: Callable | None = None
    ) -> None:
        self.problem, self.settings = constants(problem.without_values()), settings
        self._solver, self._kept = solver, np.zeros(0, bool)

    def solve(self, *inputs: Any) -> Tensors:
        assert self._solver is not None
        self.read(problem := self.problem.with_tables(inputs))
        return self._solver(problem, self.settings)

    def read(self, problem: Problem) -> None:
        """Note which values are used, which a function transform would hide later."""
        box = problem.as_box()[0]
        self._kept, self._device = used_values(box.lower, box.upper), problem.cost.device

    def graph(self, with_zeros: bool) -> Graph:
        pattern, kept = self.problem.pattern, self._kept
        kept = np.ones_like(kept) if with_zeros and len(pattern.starts) else kept
        graph = graph_of(pattern, self.problem.cyclic, kept, self._device)
        links = graph.spans[-1].stop
        require_memory(
            f"differentiating along {links:,} links over all steps", _BYTES_PER_LINK * links
        )
        return graph

    def conditions(self, multipliers: Tensor, in_kernel: bool) -> Callable[..., Tensors]:
        """F as a function of z and the tables. A kernel's zeros have derivatives too."""
        with_zeros = in_kernel and not self.problem.boxed
        graph, binds = self.graph(with_zeros), multipliers > 0
        with_zeros = with_zeros and not graph.kept.all()

        def function(z: Tensor, *tables: Any) -> Tensors:
            return (residual(self.problem.with_tables(tables), graph, z, binds, with_zeros),)

        return function

    def gradients(
        self, found: Tensors, inputs: Sequence[Any], seeds: Sequence[Any], wanted: Sequence[bool]
    ) -> Sequence[Any]:
        (log_q, multipliers), (of_q, of_log_q, of_multipliers), problem = found, seeds, self.problem
        seed, tables = seed_of_logs(log_q, of_q, of_log_q), [*inputs[:LOG_GUESS], None]
        if of_multipliers is None:
            of_multipliers = torch.zeros_like(multipliers)
        sides = unknowns(problem, seed, torch.where(multipliers > 0, of_multipliers, 0.0))
        (adjoint,) = solved(_Jacobian(self, True), sides, *found, *tables)
        wanted = [*wanted[:LOG_GUESS], False]
        if sum(wanted) == wanted[COST] and inputs[COST].shape[-1] == problem.points:
            gradient = -parts_of(problem, adjoint)[0]
            return [gradient.sum_to_size(inputs[COST].shape) if w else None for w in wanted]
        z, conditions = unknowns(problem, *found), self.conditions(multipliers, wanted[LOWER])
        if wanted[LOWER] or wanted[UPPER] or wanted[DISCOUNT]:  # these meet the other multipliers
            slope = parts_of(problem, conditions(z, *tables)[0])[0]
            sides = unknowns(problem, -slope, torch.zeros_like(multipliers))
            parts = parts_of(problem, solved(_Jacobian(self, False), sides, *found, *tables)[0])
            z = joined(log_q, parts[1], multipliers, parts[3])
        z = z + torch.zeros_like(adjoint)
        return pulled(lambda *given: conditions(z, *given), tables, [-adjoint], wanted)

    def steep_members(
        self, found: Tensors, inputs: Sequence[Any], wanted: Sequence[bool], by_mass: bool = False
    ) -> Any:
        """Those in which a wanted derivative is a difference of huge numbers. None if none can be.

        With `by_mass`, those in which huge costs cannot be avoided, and so reach the potentials.
        """
        if not any(wanted[table] for table in (_TIMES_A_VALUE if by_mass else _TIMES_A_PRICE)):
            return None
        problem, graph = self.problem.with_tables(inputs), self.graph(False)

        def own(table: Tensor, by_row: bool = False) -> Tensor:
            return each(table, graph.row if by_row else graph.point) if problem.boxed else table

        live, size = own(found[0]).isfinite(), own(problem.cost, problem.per_row).abs()
        logs = own(found[0]).clamp_max(0 if by_mass else math.inf)  # many visits are no hazard
        price, stiffness = centre_prices(problem, graph, logs, live)
        if problem.log_center is not None:
            size = size + centre_prices(problem, graph, own(problem.log_center), live)[0].abs()
        excess = torch.where(live, size - _STEEP * (stiffness + price.abs()), 0.0)
        return (excess * own(found[0]).exp()).sum(-1) > 0 if by_mass else (excess > 0).any(-1)

    def require_accuracy(
        self, found: Tensors, inputs: Sequence[Any], wanted: Sequence[bool]
    ) -> None:
        if _any_of_each([self.steep_members(found, inputs, wanted)])[0]:
            raise untrusted_gradient(None)


def _any_of_each(masks: list[Any]) -> list[bool]:
    """In one wait. A mask may be None."""
    flags = [constants(mask).any() for mask in masks if mask is not None]
    read = iter(torch.stack(flags).tolist() if len(flags) > 1 else map(bool, flags))
    return [mask is not None and next(read) for mask in masks]


def first_derivatives(
    problem: Problem,
    settings: Settings,
    found: Tensors,
    seeds: Sequence[Any],
    sizes: list[int],
    has_rival: bool,
    off_corners: Callable[[Problem, Settings, Tensor], Tensor],
) -> list[Any] | None:
    """As `_executors.backward`. Where rounding might decide a gradient, it leaves that to a better
    route. Without one, the gradients are found again from seeds that round differently.
    """
    projection, wanted = Projection(problem, settings), [size > 0 for size in (*sizes, 0)]
    tables: Any = problem._replace(log_guess=None)[: len(wanted)]
    tables = [t.expand(len(found[0]), -1) if w else t for t, w in zip(tables, wanted, strict=True)]
    reads_rows = problem.is_ball or sum(sizes) != sizes[COST]
    if reads_rows or sizes[COST] != problem.points:
        projection.read(problem)

    def gradients(factor: float) -> list[Any]:
        scaled = [None if seed is None else factor * seed for seed in seeds]
        with with_autograd(), torch.no_grad():
            plain = [
                t.clone() if t is not None and t.is_inference() else t for t in (*found, *tables)
            ]
            return list(projection.gradients(tuple(plain[:2]), plain[2:], scaled, wanted))[:-1]

    masks = [projection.steep_members(found, tables, wanted)]
    if problem.boxed and reads_rows:
        masks.append(cornered(problem, found[0], projection.graph(False)))
    is_steep, *has_corner = _any_of_each(masks)
    if any(has_corner):
        found = off_corners(problem, settings, found[0]), found[1]
    if not is_steep:
        return gradients(1.0)
    if has_rival:
        return None
    steep = projection.steep_members(found, tables, wanted, by_mass=True)
    if _any_of_each([steep])[0]:
        raise untrusted_gradient(first_index(steep)[0])
    first = gradients(1.0)
    size = sum(
        (seed * (found[0].exp() if i == 0 else 1)).nan_to_num(0.0).abs().sum(1)
        for i, seed in enumerate(seeds)
        if seed is not None
    )
    for one, other in zip(first, gradients(0.7), strict=True):
        if one is not None:
            noise = (one - other / 0.7).abs().amax(1)
            if (is_noisy := noise > _VISIBLE_NOISE * one.abs().amax(1).maximum(size)).any():
                raise untrusted_gradient(first_index(is_noisy)[0])
    return first
