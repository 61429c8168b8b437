"""The numba and torch back ends as differentiable operators.

`torch.compile` sees a registered operator as one node, and `vmap` gets a rule. Each table has one
flat axis, after either all of the batch axes or none, so a mapped axis is just one more.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from occupancy.ops import project as ops
from occupancy.ops.failure import failure
from occupancy.ops.implicit import Problem, Tensors, in_some, is_last_derivative, pullback, solved
from occupancy.ops.projection_problem import Projection
from occupancy.ops.transforms import (
    constants,
    has_tangents,
    is_recorded,
    is_traced,
    is_transformed,
    may_be_differentiated,
)
from occupancy.structure.batch import (
    Backward,
    Batch,
    Objective,
    Options,
    Tables,
    Wanted,
    as_batch,
    gradient_sizes,
    with_one_axis,
)
from occupancy.structure.checks import slack_of
from occupancy.structure.constants import SOLVED, STATUS
from occupancy.structure.records import Pattern

_SHARED = (
    "Tensor? places, Tensor row_of, Tensor starts, Tensor successors, Tensor widths, int stride, "
    "int links, float[] powers, bool boxed, bool per_row, int points, bool compiled"
)
# Not `torch.library.custom_op`, whose first call imports the compiler and takes over a second.
_LIBRARY = torch.library.Library("occupancy", "DEF")
_LIBRARY.define(
    "project(Tensor lower, Tensor? upper, Tensor? start, Tensor cost, Tensor weights, "
    f"Tensor? log_center, Tensor? log_guess, {_SHARED}, float slack, bool strict, int taped) "
    "-> (Tensor, Tensor, Tensor, Tensor)"
)
_LIBRARY.define(
    "project_backward(Tensor tape, Tensor? of_q, Tensor? of_log_q, Tensor weights, "
    f"Tensor? log_center, {_SHARED}, int values, bool[] wanted) "
    "-> (Tensor, Tensor, Tensor, Tensor, Tensor, Tensor)"
)


_TABLES, _BACKWARD_TABLES = len(Tables._fields), 5


def _unpacked(shared: tuple[Any, ...]) -> tuple[Tensor | None, Pattern, Objective, bool]:
    places, *pattern, powers, boxed, per_row, points, compiled = shared
    return places, Pattern(*pattern), Objective(tuple(powers), boxed, per_row, points), compiled


def _with_axes(tables: Any, axes: torch.Size) -> tuple[Tensor, ...]:
    """Never views, since autograd refuses to let a result that is one be changed in place."""
    if len(axes) != 1:
        tables = [table.reshape(*axes, table.shape[1]) for table in tables]
    return tuple([t.contiguous().detach() if t._is_view() else t.contiguous() for t in tables])


def _solve(tables: Tables, options: Options, taped: int, least_tape: int = 0) -> tuple[Tensor, ...]:
    batch, axes = as_batch(tables, options), tables.cost.shape[:-1]
    answer = ops.solve(batch, compiled=options.compiled, taped=taped, least_tape=least_tape)
    if options.strict and (answer.report.cpu().numpy()[:, STATUS] != SOLVED).any():
        raise failure(batch, answer.report, axes)
    return _with_axes(answer, axes)


def _read(arguments: tuple[Any, ...]) -> tuple[Tables, Options, int, int]:
    """The operator's arguments. Its tape has a size that does not depend on their values."""
    tables, (*shared, slack, strict, taped) = Tables(*arguments[:_TABLES]), arguments[_TABLES:]
    options = Options(*_unpacked(tuple(shared)), slack, strict)
    values = tables.lower.shape[-1]
    size = ops.largest_tape(options.pattern, options.objective, values) if taped else 0
    return tables, options, taped, size


def _project(*arguments: Any) -> tuple[Tensor, ...]:
    return _solve(*_read(arguments))


def _project_shapes(*arguments: Any) -> tuple[Tensor, ...]:
    tables, options, _, size = _read(arguments)
    points, axes = options.objective.points, tables.cost.shape[:-1]
    return tuple(tables.cost.new_empty(*axes, last) for last in (points, points, 4, size))


def _project_backward(*arguments: Any) -> tuple[Tensor, ...]:
    tape, of_q, of_log_q, weights, log_center = map(with_one_axis, arguments[:_BACKWARD_TABLES])
    places, pattern, objective, compiled = _unpacked(arguments[_BACKWARD_TABLES:-2])
    values, wanted = arguments[-2], Wanted(*arguments[-1])
    inputs = Backward(
        pattern, objective, values, wanted, tape, of_q, of_log_q, weights, places, log_center
    )
    return _with_axes(ops.backward(inputs, compiled=compiled), arguments[0].shape[:-1])


def _project_backward_shapes(*arguments: Any) -> tuple[Tensor, ...]:
    tape = arguments[0]
    weights = arguments[3]
    _, pattern, objective, _ = _unpacked(arguments[_BACKWARD_TABLES:-2])
    sizes = gradient_sizes(pattern, objective, arguments[-2], weights.shape[-1], arguments[-1])
    return tuple(tape.new_empty(*tape.shape[:-1], size) for size in sizes)


def _mapped(name: str, count: int, leader: int, may_be_shared: tuple[int, ...]) -> Callable:
    """The vmap rule of an operator whose first `count` arguments are tables."""

    def rule(info: Any, mapped: tuple[int | None, ...], *arguments: Any) -> Any:
        tables = [
            table if axis is None else table.movedim(axis, 0)
            for table, axis in zip(arguments[:count], mapped, strict=False)
        ]
        inner = tables[leader].shape[mapped[leader] is not None : -1]
        for i, table in enumerate(tables):
            if table is None or (mapped[i] is None and i in may_be_shared and table.dim() == 1):
                continue
            if mapped[i] is not None and table.dim() == 2:
                table = table.reshape(len(table), *[1] * len(inner), -1)
            tables[i] = table.expand(info.batch_size, *inner, -1)
        results = getattr(torch.ops.occupancy, name)(*tables, *arguments[count:])
        return results, (0,) * len(results)

    return rule


def _by_conditions(options: Options) -> Projection:
    """The same projection with derivatives of any order, each of which costs a sparse LU."""

    def solver(batch: Batch, options: Options) -> Any:
        return ops.solve(batch, compiled=options.compiled)[:3]

    return Projection(solver, options)


class _HigherOrders(Problem):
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


def _call_backward(tape: Tensor, *arguments: Any) -> Any:
    """Plain calls skip the dispatcher, which costs as much as a small solve."""
    through_dispatcher = is_traced() or any(
        seed is not None and torch._C._functorch.is_legacy_batchedtensor(seed)
        for seed in arguments[:2]
    )
    run = torch.ops.occupancy.project_backward if through_dispatcher else _project_backward
    return run(tape, *arguments)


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
            _call_backward(*inputs, *rest), ctx.shapes, wanted, strict=True
        )
    ]
    if is_last:
        return gradients
    if not tables and _versions(tables := ctx.tables) != ctx.versions:
        raise RuntimeError("an input of the projection has changed in place since its forward pass")
    chosen = [i for i, need in enumerate(wanted) if need]
    options = Options(*_unpacked(ctx.shared), slack=slack_of(torch.float32), strict=False)
    higher = solved(_HigherOrders(options, chosen), of_q, of_log_q, *tables)
    for i, zeros in zip(chosen, higher, strict=True):
        gradients[i] = gradients[i] + zeros.sum_to_size(ctx.shapes[i])
    return gradients


def _through_dispatcher(tables: Tables, options: Options, taped: int) -> Any:
    return torch.ops.occupancy.project(
        *tables, *options.shared(), options.slack, options.strict, taped
    )


class Project(torch.autograd.Function):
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
        return _through_dispatcher(tables, *options.rest)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        _keep(ctx, inputs, inputs[-1].rest[0].shared(), output)

    @staticmethod
    def backward(ctx: Any, of_q: Tensor | None, of_log_q: Tensor | None, *_: Any) -> Any:
        return (*_gradients(ctx, of_q, of_log_q), None, None)


class _PlainProject(torch.autograd.Function):
    """`Project` for when nothing traces it. Torch calls this form in a third of the time."""

    @staticmethod
    def forward(ctx: Any, *inputs: Any) -> Any:
        tables, (options, taped) = Tables(*inputs[:_TABLES]), inputs[_TABLES:]
        output = _solve(tables, options, taped)
        _keep(ctx, inputs, options.shared(), output)
        return output

    @staticmethod
    def backward(ctx: Any, of_q: Tensor | None, of_log_q: Tensor | None, *_: Any) -> Any:
        return (*_gradients(ctx, of_q, of_log_q), None, None, None)


def _keep_in_operator(ctx: Any, inputs: Any, output: Any) -> None:
    ctx.others = len(inputs) - len(Wanted._fields)
    _keep(ctx, inputs, inputs[_TABLES:-3], output)


def _operator_gradients(ctx: Any, of_q: Tensor | None, of_log_q: Tensor | None, *_: Any) -> Any:
    """An exported program holds the bare operator, without `Project` around it."""
    return (*_gradients(ctx, of_q, of_log_q), *[None] * ctx.others)


def _register(name: str, run: Callable, shapes: Callable, mapped: Callable) -> None:
    _LIBRARY.impl(name, run, "CompositeExplicitAutograd")
    torch.library.register_fake(f"occupancy::{name}", shapes, lib=_LIBRARY)
    torch.library.register_vmap(f"occupancy::{name}", mapped, lib=_LIBRARY)


_register("project", _project, _project_shapes, _mapped("project", _TABLES, 3, (0, 1, 2, 4)))
_register(
    "project_backward",
    _project_backward,
    _project_backward_shapes,
    _mapped("project_backward", _BACKWARD_TABLES, 0, (3,)),
)
torch.library.register_autograd(
    "occupancy::project", _operator_gradients, setup_context=_keep_in_operator, lib=_LIBRARY
)


def project(tables: Tables, options: Options) -> tuple[Tensor, ...]:
    """q, ln q and the report."""
    if not may_be_differentiated(*tables):
        return (_through_dispatcher if is_traced() else _solve)(tables, options, ops.NO_TAPE)[:3]
    if has_tangents():
        return _by_conditions(options)(tables)
    others = (tables.lower, tables.upper, tables.weights, tables.log_center)
    taped = ops.FULL_TAPE if may_be_differentiated(*others) else ops.COST_TAPE
    if not is_traced():
        return _PlainProject.apply(*tables, options, taped)[:3]
    return Project.apply(*tables, _Opaque((options, taped)))[:3]
