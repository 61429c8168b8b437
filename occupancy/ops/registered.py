"""The solve and its backward pass as registered torch operators, with no derivatives yet.

`torch.compile` sees a registered operator as one node, and `vmap` gets a rule. Each table has one
flat axis, after either all of the batch axes or none, so a mapped axis is just one more.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from occupancy.ops import project as ops
from occupancy.ops.failure import failure
from occupancy.ops.transforms import (
    is_traced,
)
from occupancy.structure.batch import (
    Backward,
    Objective,
    Options,
    Tables,
    Wanted,
    as_batch,
    gradient_sizes,
    with_one_axis,
)
from occupancy.structure.constants import REPORT_SIZE, SOLVED, STATUS
from occupancy.structure.records import Pattern

_SHARED = (
    "Tensor? places, Tensor row_of, Tensor starts, Tensor successors, Tensor widths, int stride, "
    "int links, float[] powers, bool boxed, bool per_row, int points, bool compiled"
)
# Not `torch.library.custom_op`, whose first call imports the compiler and takes over a second.
LIBRARY = torch.library.Library("occupancy", "DEF")
LIBRARY.define(
    "project(Tensor lower, Tensor? upper, Tensor? start, Tensor cost, Tensor weights, "
    f"Tensor? log_center, Tensor? log_guess, {_SHARED}, float slack, bool strict, int taped) "
    "-> (Tensor, Tensor, Tensor, Tensor)"
)
LIBRARY.define(
    "project_backward(Tensor tape, Tensor? of_q, Tensor? of_log_q, Tensor weights, "
    f"Tensor? log_center, {_SHARED}, int values, bool[] wanted) "
    "-> (Tensor, Tensor, Tensor, Tensor, Tensor, Tensor)"
)


TABLES, _BACKWARD_TABLES = len(Tables._fields), 5  # each operator's leading arguments


def unpacked(shared: tuple[Any, ...]) -> tuple[Tensor | None, Pattern, Objective, bool]:
    places, *pattern, powers, boxed, per_row, points, compiled = shared
    return places, Pattern(*pattern), Objective(tuple(powers), boxed, per_row, points), compiled


def _with_axes(tables: Any, axes: torch.Size) -> tuple[Tensor, ...]:
    """Never views, since autograd refuses to let a result that is one be changed in place."""
    if len(axes) != 1:
        tables = [table.reshape(*axes, table.shape[1]) for table in tables]
    return tuple([t.contiguous().detach() if t._is_view() else t.contiguous() for t in tables])


def solve_directly(
    tables: Tables, options: Options, taped: int, least_tape: int = 0
) -> tuple[Tensor, ...]:
    batch, axes = as_batch(tables, options), tables.cost.shape[:-1]
    answer = ops.solve(batch, compiled=options.compiled, taped=taped, least_tape=least_tape)
    if options.strict and (answer.report.cpu().numpy()[:, STATUS] != SOLVED).any():
        raise failure(batch, answer.report, axes)
    return _with_axes(answer, axes)


def _read(arguments: tuple[Any, ...]) -> tuple[Tables, Options, int, int]:
    """The operator's arguments. Its tape has a size that does not depend on their values."""
    tables, (*shared, slack, strict, taped) = Tables(*arguments[:TABLES]), arguments[TABLES:]
    options = Options(*unpacked(tuple(shared)), slack, strict)
    values = tables.lower.shape[-1]
    size = ops.largest_tape(options.pattern, options.objective, values) if taped else 0
    return tables, options, taped, size


def _project(*arguments: Any) -> tuple[Tensor, ...]:
    return solve_directly(*_read(arguments))


def _project_shapes(*arguments: Any) -> tuple[Tensor, ...]:
    tables, options, _, size = _read(arguments)
    points, axes = options.objective.points, tables.cost.shape[:-1]
    return tuple(tables.cost.new_empty(*axes, last) for last in (points, points, REPORT_SIZE, size))


def _project_backward(*arguments: Any) -> tuple[Tensor, ...]:
    tape, of_q, of_log_q, weights, log_center = map(with_one_axis, arguments[:_BACKWARD_TABLES])
    places, pattern, objective, compiled = unpacked(arguments[_BACKWARD_TABLES:-2])
    values, wanted = arguments[-2], Wanted(*arguments[-1])
    inputs = Backward(
        pattern, objective, values, wanted, tape, of_q, of_log_q, weights, places, log_center
    )
    return _with_axes(ops.backward(inputs, compiled=compiled), arguments[0].shape[:-1])


def _project_backward_shapes(*arguments: Any) -> tuple[Tensor, ...]:
    tape, _, _, weights, _ = arguments[:_BACKWARD_TABLES]
    _, pattern, objective, _ = unpacked(arguments[_BACKWARD_TABLES:-2])
    sizes = gradient_sizes(pattern, objective, arguments[-2], weights.shape[-1], arguments[-1])
    return tuple(tape.new_empty(*tape.shape[:-1], size) for size in sizes)


def _mapped(name: str, count: int, leader: int, may_be_shared: tuple[int, ...]) -> Callable:
    """The vmap rule of an operator whose first `count` arguments are tables.

    The `leader` always has the batch axes. Those that `may_be_shared` may have none.
    """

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


def call_backward(tape: Tensor, *arguments: Any) -> Any:
    """Plain calls skip the dispatcher, which costs as much as a small solve."""
    through_dispatcher = is_traced() or any(
        seed is not None and torch._C._functorch.is_legacy_batchedtensor(seed)
        for seed in arguments[:2]
    )
    call = torch.ops.occupancy.project_backward if through_dispatcher else _project_backward
    return call(tape, *arguments)


def solve_by_dispatcher(tables: Tables, options: Options, taped: int) -> Any:
    return torch.ops.occupancy.project(
        *tables, *options.shared(), options.slack, options.strict, taped
    )


def _register(name: str, body: Callable, shapes: Callable, mapped: Callable) -> None:
    LIBRARY.impl(name, body, "CompositeExplicitAutograd")
    torch.library.register_fake(f"occupancy::{name}", shapes, lib=LIBRARY)
    torch.library.register_vmap(f"occupancy::{name}", mapped, lib=LIBRARY)


_register(
    "project",
    _project,
    _project_shapes,
    _mapped("project", TABLES, leader=3, may_be_shared=(0, 1, 2, 4)),
)
_register(
    "project_backward",
    _project_backward,
    _project_backward_shapes,
    _mapped("project_backward", _BACKWARD_TABLES, leader=0, may_be_shared=(3,)),
)
