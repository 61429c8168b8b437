"""The operators of `registered.py`, tied to autograd.

First derivatives in reverse mode come from a back end's own backward pass. All others come from
the optimality conditions.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from occupancy.ops import project as ops
from occupancy.ops.implicit import (
    ImplicitProblem,
    Tensors,
    in_some,
    is_last_derivative,
    pullback,
    solved,
)
from occupancy.ops.projection_problem import Projection
from occupancy.ops.registered import (
    LIBRARY,
    TABLES,
    call_backward,
    solve_by_dispatcher,
    solve_directly,
    unpacked,
)
from occupancy.ops.transforms import (
    constants,
    has_tangents,
    is_recorded,
    is_traced,
    is_transformed,
    may_be_differentiated,
)
from occupancy.structure.batch import (
    Batch,
    Options,
    Tables,
    Wanted,
)
from occupancy.structure.checks import slack_of


def _by_conditions(options: Options) -> Projection:
    """The same projection with derivatives of any order, each of which costs a sparse LU."""

    def solver(batch: Batch, options: Options) -> Any:
        return ops.solve(batch, compiled=options.compiled)[:3]

    return Projection(solver, options)


class _HigherOrders(ImplicitProblem):
    """Zeros that have the derivatives of the backward pass, in the seeds and then the tables."""

    reads = ()

    def __init__(self, options: Options, chosen: list[int]) -> None:
        self._options, self._chosen, self.smooth = constants(options), chosen, len(chosen)

    def solve(self, *inputs: Any) -> Tensors:
        return tuple(torch.zeros_like(inputs[2 + i]) for i in self._chosen)

    def near(self, found: Tensors, *inputs: Any) -> Callable[..., Tensors]:
        def projected(*tables: Any) -> Tensors:
            return _by_conditions(self._options)(Tables._make([*tables, None]))[:2]

        def gradients(of_q: Any, of_log_q: Any, *tables: Any) -> Tensors:
            function = in_some(projected, tables, self._chosen)
            (q, _), pull = pullback(function, [tables[i] for i in self._chosen])
            return pull(tuple(torch.zeros_like(q) if s is None else s for s in (of_q, of_log_q)))

        return gradients


class _Opaque:
    """Keeps function transforms from looking into the arguments that they need not map."""

    def __init__(self, rest: tuple[Any, ...]) -> None:
        self.rest = rest


def _versions(tables: Any) -> list[int]:
    return [t._version for t in tables if t is not None and not t.is_inference()]


def _keep(ctx: Any, inputs: Any, shared: tuple[Any, ...], output: Any) -> None:
    """`inputs` begin with the tables. Torch 2.6 cannot compile a slice of a named tuple."""
    lower, upper, start, cost, weights, log_center = inputs[:6]
    _, _, report, tape = output
    tables = (lower, upper, start, cost, weights, log_center)
    ctx.shared, ctx.shapes = shared, [None if t is None else t.shape for t in tables]
    if is_transformed():
        ctx.tables = None
        ctx.save_for_backward(tape, weights, log_center, *tables)
    else:  # Only second derivatives read the other tables, so until then they may change in place.
        if not torch.compiler.is_compiling():
            ctx.tables, ctx.versions = tables, _versions(tables)
        ctx.save_for_backward(tape, weights, log_center)
    ctx.mark_non_differentiable(report)  # the tape ties the gradients to the inputs
    # In torch 2.6, the generated vmap rule fails on a gradient of None.
    ctx.set_materialize_grads(is_transformed())


def _gradients(ctx: Any, of_q: Tensor | None, of_log_q: Tensor | None) -> list[Tensor | None]:
    tape, weights, log_center, *tables = ctx.saved_tensors
    if not tape.shape[-1]:
        raise RuntimeError("this projection was recorded without gradients, so it has none")
    wanted = [bool(need) for need in ctx.needs_input_grad[:6]]
    inputs: Any = (tape, of_q, of_log_q, weights, log_center)
    rest, is_last = (*ctx.shared, ctx.shapes[0][-1], wanted), is_recorded() or is_last_derivative()
    if not is_last:  # batched seeds that need no gradient cannot be detached
        is_live = has_tangents() or is_transformed()
        inputs = [
            t.detach() if t is not None and (is_live or t.requires_grad) else t for t in inputs
        ]
    gradients: list[Any] = [
        (gradient if gradient.shape == shape else gradient.sum_to_size(shape)) if need else None
        for gradient, shape, need in zip(
            call_backward(*inputs, *rest), ctx.shapes, wanted, strict=True
        )
    ]
    if is_last:
        return gradients
    if not tables and _versions(tables := ctx.tables) != ctx.versions:
        raise RuntimeError("an input of the projection has changed in place since its forward pass")
    chosen = [i for i, need in enumerate(wanted) if need]
    options = Options(*unpacked(ctx.shared), slack=slack_of(torch.float32), strict=False)
    higher = solved(_HigherOrders(options, chosen), of_q, of_log_q, *tables)
    for i, zeros in zip(chosen, higher, strict=True):
        gradients[i] = gradients[i] + zeros.sum_to_size(ctx.shapes[i])
    return gradients


class _TracedProject(torch.autograd.Function):
    """`occupancy::project` with its implicit gradient. Returns q, ln q, the report and the tape."""

    generate_vmap_rule = True

    @staticmethod
    def forward(
        lower: Tensor,
        upper: Tensor | None,
        start: Tensor | None,
        cost: Tensor,
        weights: Tensor,
        log_center: Tensor | None,
        log_guess: Tensor | None,
        options: _Opaque,
    ) -> Any:
        tables = Tables(lower, upper, start, cost, weights, log_center, log_guess)
        return solve_by_dispatcher(tables, *options.rest)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        _keep(ctx, inputs, inputs[-1].rest[0].shared(), output)

    @staticmethod
    def backward(ctx: Any, of_q: Tensor | None, of_log_q: Tensor | None, *_: Any) -> Any:
        return (*_gradients(ctx, of_q, of_log_q), None, None)


class _PlainProject(torch.autograd.Function):
    """For when nothing traces it. Torch calls this form in a third of the time."""

    @staticmethod
    def forward(ctx: Any, *inputs: Any) -> Any:
        tables, (options, taped) = Tables(*inputs[:TABLES]), inputs[TABLES:]
        output = solve_directly(tables, options, taped)
        _keep(ctx, inputs, options.shared(), output)
        return output

    @staticmethod
    def backward(ctx: Any, of_q: Tensor | None, of_log_q: Tensor | None, *_: Any) -> Any:
        return (*_gradients(ctx, of_q, of_log_q), None, None, None)


def _keep_in_operator(ctx: Any, inputs: Any, output: Any) -> None:
    ctx.others = len(inputs) - len(Wanted._fields)
    _keep(ctx, inputs, inputs[TABLES:-3], output)


def _operator_gradients(ctx: Any, of_q: Tensor | None, of_log_q: Tensor | None, *_: Any) -> Any:
    """An exported program holds the bare operator, without `_TracedProject` around it."""
    return (*_gradients(ctx, of_q, of_log_q), *[None] * ctx.others)


torch.library.register_autograd(
    "occupancy::project", _operator_gradients, setup_context=_keep_in_operator, lib=LIBRARY
)


def project(tables: Tables, options: Options) -> tuple[Tensor, ...]:
    """q, ln q and the report."""
    if not may_be_differentiated(*tables):
        solve = solve_by_dispatcher if is_traced() else solve_directly
        return solve(tables, options, ops.NO_TAPE)[:3]
    if has_tangents():
        return _by_conditions(options)(tables)
    others = (tables.lower, tables.upper, tables.weights, tables.log_center)
    taped = ops.FULL_TAPE if may_be_differentiated(*others) else ops.COST_TAPE
    if not is_traced():
        return _PlainProject.apply(*tables, options, taped)[:3]
    return _TracedProject.apply(*tables, _Opaque((constants(options), taped)))[:3]
