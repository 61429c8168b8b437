"""The machine that does a rule in torch, for a batch of runs: on any device, and with gradients."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from occupancy._base.checks import first_index
from occupancy.rules.ahead import check, is_ahead, uploaded
from occupancy.rules.arithmetic_torch import OPERATIONS
from occupancy.rules.language import REAL, WHOLE, Like, Operand, Tree, Value, map_leaves, using
from occupancy.rules.records import Grouping


class Batched(Value):
    """The tables of n runs, as a tensor `[n, *shape]`."""

    def __init__(self, tensor: Tensor) -> None:
        self.tensor, self.shape = tensor, tuple(tensor.shape[1:])
        self.dtype = REAL if tensor.is_floating_point() else WHOLE


def _aligned(tensor: Tensor, axes: int) -> Tensor:
    return tensor.reshape(*tensor.shape, *[1] * (axes - tensor.dim()))


def on_device(grouping: Grouping, device: torch.device) -> Grouping:
    """As the torch forms of primitives take it."""
    available, widths, row_of = grouping
    rows = row_of.clip(0).astype(WHOLE)  # an index must be valid, even where it is masked
    return Grouping(uploaded(available, device), widths.tolist(), uploaded(rows, device))


class Eager:
    """A `Machine` for n runs. A write replaces a tensor, and never changes one.

    While the host runs ahead it cannot learn whether a condition holds. Every branch is then worked
    out for all runs, and `live` says in which of them it counts.
    """

    def __init__(self, runs: int, device: torch.device, live: Tensor | None = None) -> None:
        self.runs, self.device, self.live = runs, device, live

    def _where_live(self, holds: Tensor) -> Tensor:
        return holds if self.live is None else holds & self.live

    def tensor(self, operand: Operand) -> Tensor:
        """`[n, ...]`."""
        if isinstance(operand, Batched):
            return operand.tensor
        if not isinstance(operand, np.ndarray | Tensor):
            operand = torch.full((), operand, dtype=torch.float64, device=self.device)
        operand = uploaded(operand, self.device)
        operand = operand.double() if operand.is_floating_point() else operand
        return operand.expand(self.runs, *operand.shape)

    def lift(self, constant: Operand) -> Value:
        return constant if isinstance(constant, Value) else Batched(self.tensor(constant))

    def cast(self, operand: Operand, dtype: np.dtype) -> Value:
        return Batched(self.tensor(operand).to(torch.int64 if dtype == WHOLE else torch.float64))

    def combine(self, operation: str, *operands: Operand) -> Value:
        tensors = [self.tensor(operand).double() for operand in operands]
        axes = max(tensor.dim() for tensor in tensors)
        return Batched(OPERATIONS[operation](*(_aligned(t, axes) for t in tensors)).double())

    def add_up(self, value: Any, kept: int) -> Value:
        return Batched(value.tensor.double().reshape(self.runs, *value.shape[:kept], -1).sum(-1))

    def pick(self, table: Operand, index: Operand) -> Value:
        source = self.tensor(table)
        places = _aligned(self.tensor(index).long(), source.dim()).expand(-1, 1, *source.shape[2:])
        return Batched(source.gather(1, places)[:, 0])

    def stack(self, parts: Sequence[Value]) -> Value:
        return Batched(torch.stack([self.tensor(part) for part in parts], 1))

    def _passed(self, argument: Any) -> Any:
        if isinstance(argument, Grouping):
            return on_device(argument, self.device)
        return map_leaves(
            lambda leaf: self.tensor(leaf) if isinstance(leaf, Value | np.ndarray) else leaf,
            argument,
        )

    def call(
        self, compiled: Any, twin: Callable, inputs: tuple, outputs: tuple, scratch: tuple = ()
    ) -> Any:
        return map_leaves(Batched, twin(*map(self._passed, inputs)))

    def call_torch(self, function: Callable, inputs: tuple, outputs: tuple[Like, ...]) -> Any:
        return map_leaves(Batched, tuple(function(*map_leaves(self.tensor, inputs))))

    def _fitted(self, operand: Operand, like: Tensor) -> Tensor:
        tensor = _aligned(self.tensor(operand), like.dim()).to(like.dtype)
        return tensor.expand(self.runs, *like.shape[1:])

    def when(self, condition: Any, then: Callable[[], Tree], otherwise: Tree) -> Tree:
        holds = condition.tensor != 0

        def chosen(old: Operand, new: Operand) -> Value:
            usual = self.tensor(old)
            return Batched(
                torch.where(_aligned(holds, usual.dim()), self._fitted(new, usual), usual)
            )

        if not is_ahead():
            return map_leaves(chosen, otherwise, then()) if holds.any() else otherwise
        with using(Eager(self.runs, self.device, self._where_live(holds))):
            found = then()
        return map_leaves(chosen, otherwise, found)

    def _act(self, members: Tensor, action: Callable[..., None], arguments: tuple) -> None:
        def selected(leaf: Any) -> Any:
            is_value = isinstance(leaf, Batched)
            return Batched(leaf.tensor.index_select(0, members)) if is_value else leaf

        live = None if self.live is None else self.live.index_select(0, members)
        with using(Eager(len(members), self.device, live)):
            action(*map_leaves(selected, arguments))

    def only(self, condition: Any, action: Callable[..., None], *arguments: Any) -> None:
        if is_ahead():
            with using(Eager(self.runs, self.device, self._where_live(condition.tensor != 0))):
                action(*arguments)
        elif len(members := condition.tensor.nonzero()[:, 0]):
            self._act(members, action, arguments)

    def for_each(self, count: int, action: Callable[..., None], *arguments: Any) -> None:
        numbers = torch.arange(self.runs * count, device=self.device)
        each = Batched(numbers % count)
        self._act(numbers // count, lambda *rest: action(each, *rest), arguments)

    def require(self, condition: Any, error: Callable[..., Exception], *shown: Any) -> None:
        fails = self._where_live(condition.tensor == 0)

        def complain() -> None:
            (member,) = first_index(fails)
            raise error(*(value.tensor[member].item() for value in shown))

        check(fails, complain)

    def read(self, tables: Any, name: str, index: Any) -> Value:
        return Batched(tables.current(name).index_select(0, index.tensor.long()))

    def write(self, tables: Any, index: Any, values: dict[str, Operand]) -> None:
        runs = index.tensor.long()
        for name, value in values.items():
            old = tables.tensors[name]
            new = self._fitted(value, old)
            if self.live is not None:
                new = torch.where(_aligned(self.live, new.dim()), new, old.index_select(0, runs))
            tables.tensors[name] = old.index_copy(0, runs, new)


def in_torch(formula: Callable[..., Any], *arguments: Any) -> Tensor:
    """Apply a formula with one result to tensors `[n, ...]`. All but the last may be tuples."""
    with using(Eager(len(arguments[-1]), arguments[-1].device)):
        return formula(*map_leaves(Batched, arguments)).tensor
