"""The operators of `_registered.py`, tied to autograd.

First derivatives in reverse mode come from the backward operator. All others come straight from
the optimality conditions.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from occupancy._base.autograd import (
    ImplicitProblem,
    Tensors,
    constants,
    has_tangents,
    is_last_derivative,
    is_recorded,
    is_traced,
    is_transformed,
    may_be_differentiated,
    pulled,
    solved,
)
from occupancy._base.segments import with_one_axis
from occupancy.projection._executors import keeps_layered_tape, off_corners
from occupancy.projection._registered import (
    LIBRARY,
    call_backward,
    packed,
    solve_directly,
    unpacked,
)
from occupancy.projection.derivative.optimality import Projection
from occupancy.projection.solver.problem import (
    LOG_CENTER,
    LOG_GUESS,
    TABLES,
    WEIGHTS,
    Problem,
    Settings,
)


def _sharp_answer(problem: Problem, settings: Settings) -> Tensors:
    """The conic solver's ln q is too rough to tell which bounds hold, so its tape stands in."""
    is_rough = settings.backend == "cvxpy"
    q, log_q, multipliers, report, tape = solve_directly(problem, settings, is_rough)
    if is_rough:
        log_q, multipliers = (t.clone() for t in tape.tensor_split([problem.points], -1))
    if problem.boxed and log_q.numel():
        log_q = off_corners(problem.flat(), settings, with_one_axis(log_q)).view_as(q).clone()
    return q, log_q, multipliers, report


def _by_conditions(problem: Problem, settings: Settings, tables: Any) -> Tensors:
    """q, ln q, the multipliers and the report, with derivatives of any order."""
    return solved(Projection(problem, settings, _sharp_answer), *tables)


class _HigherOrders(ImplicitProblem):
    """Zeros that have the derivatives of the backward pass, in the seeds and then the tables."""

    reads = ()

    def __init__(self, problem: Problem, settings: Settings, wanted: list[bool]) -> None:
        self._problem, self._wanted = constants(problem.without_values()), wanted
        backend = "torch" if settings.backend == "torch" else "numba"
        self._settings, self.smooth = settings._replace(backend=backend, strict=False), sum(wanted)

    def solve(self, *inputs: Any) -> Tensors:
        return tuple(
            torch.zeros_like(t) for t, w in zip(inputs[3:], self._wanted, strict=True) if w
        )

    def near(self, found: Tensors, *inputs: Any) -> Callable[..., Tensors]:
        def projected(*tables: Any) -> Tensors:
            return _by_conditions(self._problem, self._settings, [*tables, None])[:3]

        def gradients(*given: Any) -> Tensors:
            return tuple(
                t for t in pulled(projected, given[3:], given[:3], self._wanted) if t is not None
            )

        return gradients


class _Opaque:
    """Keeps function transforms from looking into the arguments that they need not map."""

    def __init__(self, rest: tuple[Any, ...], is_layered: bool) -> None:
        self.rest, self.is_layered = rest, is_layered


def _versions(tables: Any) -> list[int]:
    return [t._version for t in tables if t is not None and not t.is_inference()]


def _keep(ctx: Any, inputs: Any, rest: tuple[Any, ...], is_layered: bool, output: Any) -> None:
    """`inputs` begin with the tables."""
    tables, report, tape = inputs[:LOG_GUESS], output[3], output[4]
    ctx.rest, ctx.shapes = rest, [None if t is None else t.shape for t in tables]
    ctx.is_whole = is_transformed() or not is_layered
    if ctx.is_whole:
        ctx.save_for_backward(tape, *tables)
    else:  # Only second derivatives read the other tables, so until then they may change in place.
        if not torch.compiler.is_compiling():
            ctx.tables, ctx.versions = tables, _versions(tables)
        ctx.save_for_backward(tape, tables[WEIGHTS], tables[LOG_CENTER])
    ctx.mark_non_differentiable(report)  # the tape ties the gradients to the inputs
    # In torch 2.6, the generated vmap rule fails on a gradient of None.
    ctx.set_materialize_grads(is_transformed())


def _gradients(ctx: Any, seeds: Any) -> list[Tensor | None]:
    tape, *tables = ctx.saved_tensors
    if not tape.shape[-1]:
        raise RuntimeError("this projection was recorded without gradients, so it has none")
    if not ctx.is_whole:  # the weights stand in for the tables that are not read
        weights, log_center = tables
        upper = None if ctx.shapes[1] is None else weights
        tables = [weights, upper, None, weights, weights, log_center, None, None, None]
    wanted = [bool(need) for need in ctx.needs_input_grad[:LOG_GUESS]]
    sizes = [shape[-1] if need else 0 for shape, need in zip(ctx.shapes, wanted, strict=True)]
    inputs, is_last = [tape, *seeds, *tables], is_recorded() or is_last_derivative()
    if not is_last:  # batched seeds that need no gradient cannot be detached
        is_live = has_tangents() or is_transformed()
        inputs = [
            t.detach() if t is not None and (is_live or t.requires_grad) else t for t in inputs
        ]
    gradients: list[Any] = [
        (gradient if gradient.shape == shape else gradient.sum_to_size(shape)) if need else None
        for gradient, shape, need in zip(
            call_backward(inputs[:4], inputs[4:], ctx.rest, sizes), ctx.shapes, wanted, strict=True
        )
    ]
    if is_last:
        return gradients
    if not ctx.is_whole and _versions(tables := ctx.tables) != ctx.versions:
        raise RuntimeError("an input of the projection has changed in place since its forward pass")
    higher = _HigherOrders(*unpacked((*tables, None, *ctx.rest)), wanted)
    zeros = iter(solved(higher, *seeds, *tables))
    return [g if g is None else g + next(zeros).sum_to_size(g.shape) for g in gradients]


class _TracedProject(torch.autograd.Function):
    """`occupancy::project` with its implicit gradient. Returns an `Answer`'s fields."""

    generate_vmap_rule = True

    @staticmethod
    def forward(
        lower: Tensor,
        upper: Tensor | None,
        start: Tensor | None,
        cost: Tensor,
        weights: Tensor,
        log_center: Tensor | None,
        discount: Tensor | None,
        usage: Tensor | None,
        budget: Tensor | None,
        log_guess: Tensor | None,
        opaque: _Opaque,
    ) -> Any:
        tables = (
            lower,
            upper,
            start,
            cost,
            weights,
            log_center,
            discount,
            usage,
            budget,
            log_guess,
        )
        return torch.ops.occupancy.project(*tables, *opaque.rest, True)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        _keep(ctx, inputs, inputs[-1].rest, inputs[-1].is_layered, output)

    @staticmethod
    def backward(ctx: Any, of_q: Any, of_log_q: Any, of_multipliers: Any, *_: Any) -> Any:
        return (*_gradients(ctx, (of_q, of_log_q, of_multipliers)), None, None)


class _PlainProject(torch.autograd.Function):
    """For when nothing traces it. Torch calls this form in a third of the time."""

    @staticmethod
    def forward(ctx: Any, *inputs: Any) -> Any:
        problem, settings = inputs[TABLES:]
        output = solve_directly(problem, settings, True)
        _keep(ctx, inputs, packed(problem, settings), keeps_layered_tape(problem, settings), output)
        return output

    @staticmethod
    def backward(ctx: Any, *seeds: Any) -> Any:
        return (*_gradients(ctx, seeds[:3]), None, None, None)


def _keep_in_operator(ctx: Any, inputs: Any, output: Any) -> None:
    _keep(ctx, inputs, inputs[TABLES:-1], keeps_layered_tape(*unpacked(inputs)), output)


def _operator_gradients(ctx: Any, *seeds: Any) -> Any:
    """An exported program holds the bare operator, without `_TracedProject` around it."""
    return (*_gradients(ctx, seeds[:3]), *[None] * (len(ctx.rest) + 2))


torch.library.register_autograd(
    "occupancy::project", _operator_gradients, setup_context=_keep_in_operator, lib=LIBRARY
)


def project(problem: Problem, settings: Settings) -> tuple[Tensor, ...]:
    """q, ln q, the multipliers and the report."""
    tables: Any = tuple(problem)[:TABLES]
    if not may_be_differentiated(*tables):
        if is_traced():
            return torch.ops.occupancy.project(*tables, *packed(problem, settings), False)[:4]
        return solve_directly(problem, settings, False)[:4]
    if has_tangents():
        return _by_conditions(problem, settings, tables)
    if not is_traced():
        return _PlainProject.apply(*tables, problem, settings)[:4]
    opaque = _Opaque(constants(packed(problem, settings)), keeps_layered_tape(problem, settings))
    return _TracedProject.apply(*tables, opaque)[:4]
