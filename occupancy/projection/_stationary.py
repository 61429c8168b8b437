"""Polytopes of time-homogeneous models as their users hold them: no padding, no added layers."""

import math
from collections.abc import Callable
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np
import torch
from torch import Tensor

from occupancy._base.autograd import is_traced
from occupancy._base.checks import (
    batch_shape,
    first_index,
    real_number,
    require_memory,
    trailing_shape,
    whole_number,
)
from occupancy._base.devices import in_double
from occupancy._base.segments import joined, sums
from occupancy._graph.faults import bad_discount
from occupancy._graph.inputs import (
    ROW_TOLERANCE,
    as_table,
    is_sparse,
    sparse_entries,
    stationary_shape,
    stored_values,
)
from occupancy._graph.pattern import Pattern, dense_pattern, repeated, sparse_pattern
from occupancy.planning.values import Moves
from occupancy.projection._polytopes import Polytope

_MOST_PAIRS_AT_ONCE = 2**22  # more are unrolled at the first projection: planning needs one layer
_BYTES_PER_POINT = 32  # the pattern, and a cost and an answer to go with it


class _Stationary(Polytope):
    _is_stationary = True

    def __init__(
        self,
        tables: dict[str, Any],
        start: Any,
        horizon: int | None,
        discount: float | Tensor | None,
        available: Any,
    ) -> None:
        if horizon is None and discount is None:
            raise ValueError("give a horizon or a discount, or both")
        tables = {
            name: table if isinstance(table, Tensor) or is_sparse(table) else as_table(name, table)
            for name, table in tables.items()
        }
        shapes = {name: stationary_shape(name, table) for name, table in tables.items()}
        if len({shape[-3:] for shape in shapes.values()}) > 1:
            found = " and ".join(str(list(shape)) for shape in shapes.values())
            raise ValueError(f"lower and upper differ in shape: {found}")
        states, actions, _ = next(iter(shapes.values()))[-3:]
        self.horizon = None if horizon is None else whole_number("horizon", horizon, least=1)
        self._is_cyclic, layers = horizon is None, self.horizon or 1
        self.discount = None if discount is None else _checked_discount(discount, self._is_cyclic)
        self._pair_shape = (layers, states, actions) if self.horizon else (states, actions)
        offered, widths = _checked_available(available, states, actions)[None], (states, states)

        self._readers: dict[str, Callable[[], Tensor]] = {}
        self._keys: Tensor | None = None
        if any(is_sparse(table) for table in tables.values()):
            keys, self._readers = _on_common_entries(tables, shapes)
            self._keys = torch.from_numpy(keys)
            starts = np.searchsorted(keys, np.arange(states * actions + 1) * states)
            row_of = np.where(
                offered.numpy(), np.arange(states * actions).reshape(states, actions), -1
            )
            self._pattern = sparse_pattern(row_of, starts, keys % states, widths)
        else:
            self._pattern = dense_pattern(offered, torch.tensor(widths, device="cpu"), shared=True)
        self._tables, self._whole = tables, None
        if math.prod(self._pair_shape) <= _MOST_PAIRS_AT_ONCE:
            self._whole = repeated(self._pattern, layers)
        like = next(iter(self._values().values()))
        self.start = _checked_start(start, states, like)
        batch_shape(
            **{name: shape[:-3] for name, shape in shapes.items()}, start=self.start.shape[:-1]
        )

    def _discounting(self, like: Tensor) -> dict[str, Tensor]:
        if isinstance(self.discount, Tensor):
            return {"discount": in_double(self.discount, like.device)[..., None]}
        if self.discount is None or self.discount == 1:
            return {}
        return {"discount": like.new_ones(1) * self.discount}

    def _values(self) -> dict[str, Tensor]:
        if self._readers:
            return {name: read() for name, read in self._readers.items()}
        return {name: table.flatten(-3) for name, table in self._tables.items()}

    def _stored(self) -> tuple[Pattern, dict[str, Tensor]]:
        return self._pattern, {**self._values(), "start": self.start}

    def _one_layer(self) -> Pattern:
        return self._pattern

    def _unrolled(self) -> tuple[Pattern, dict[str, Tensor]]:
        whole, shape = self._whole, self.point_shape
        if whole is None:
            if not is_traced():
                require_memory(
                    f"a polytope of shape {list(shape)}", _BYTES_PER_POINT * math.prod(shape)
                )
            whole = repeated(self._one_layer(), self.horizon or 1)
            self._whole = None if is_traced() else whole
        return whole, self._stored()[1]


class StationaryPolytope(_Stationary):
    """The occupancies q(s,a) of all policies under one kernel that is the same at every step.

    Tensors are held as given. Gradients reach them, and the stored values of sparse ones.

    Args:
        kernel: `[..., S, A, S]`, dense or torch sparse, or a SciPy or torch sparse `[S * A, S]`.
            A row may sum to less than 1: the rest of its mass ends the episode.
        start: a distribution `[..., S]`, or a state.
        horizon: H, the number of steps. `point_shape` is then `(H, S, A)`.
        discount: from 0 to 1, as a number or a tensor `[...]`. Step t, counted from 0, then sums to
            discount ** t if every row sums to 1. Without a horizon it is below 1, the steps are
            added up, and `point_shape` is `(S, A)`.
        available: `[S, A]`, the actions on offer. By default, all.

    Example:
        >>> kernel = torch.tensor([[[1.0, 0.0], [0.5, 0.5]], [[0.0, 1.0], [1.0, 0.0]]])
        >>> flow = occupancy.StationaryPolytope(kernel, start=0, discount=0.9)
        >>> q = occupancy.BregmanProjection()(flow, torch.rand(2, 2))
        >>> q.shape, round(q.sum().item(), 3)
        (torch.Size([2, 2]), 10.0)
    """

    _boxed = False

    def __init__(
        self,
        kernel: Any,
        start: Any,
        *,
        horizon: int | None = None,
        discount: float | Tensor | None = None,
        available: Any = None,
    ) -> None:
        super().__init__({"kernel": kernel}, start, horizon, discount, available)
        self.point_shape = self._pair_shape

    def _kernel_of(self, layers: Callable[[], list[Moves]]) -> Any:
        return self._tables["kernel"]


class StationaryBox(_Stationary):
    """The occupancies q(s,a,s') of all policies under all kernels within the same bounds.

    The kernel may differ from step to step. A point has a value for each entry in each step:

    - If both bounds are dense, `point_shape` is `(H, S, A, S)`, and `entries` is None.
    - Otherwise it is `(H, N)`. `entries` `[3, N]` then lists the state, action and successor of
      each entry that either bound stores, in ascending order.

    Without a horizon there is no axis H.

    Args:
        lower, upper: `[..., S, A, S]`, dense or torch sparse, or SciPy or torch sparse
            `[S * A, S]`.

    The other arguments are those of `StationaryPolytope`.

    Example:
        >>> kernel = torch.tensor([[[1.0, 0.0], [0.5, 0.5]], [[0.0, 1.0], [1.0, 0.0]]])
        >>> occupancy.StationaryBox(0.9 * kernel, 1.1 * kernel, start=0, horizon=20).point_shape
        (20, 2, 2, 2)
        >>> sparse = kernel.to_sparse()
        >>> occupancy.StationaryBox(0.9 * sparse, 1.1 * sparse, start=0, horizon=20).point_shape
        (20, 5)
    """

    _boxed = True

    def __init__(
        self,
        lower: Any,
        upper: Any,
        start: Any,
        *,
        horizon: int | None = None,
        discount: float | Tensor | None = None,
        available: Any = None,
    ) -> None:
        super().__init__({"lower": lower, "upper": upper}, start, horizon, discount, available)
        *steps, states, actions = self._pair_shape
        self.point_shape, self.entries = (*steps, states, actions, states), None
        if self._keys is not None:
            places = np.unravel_index(self._keys.numpy(), (states, actions, states))
            self.point_shape = (*steps, len(self._keys))
            self.entries = torch.from_numpy(np.stack(places))

    def _for_each_successor(self, table: Tensor) -> Tensor:
        if self.entries is None:
            return super()._for_each_successor(table)
        state, action, _ = self.entries.to(table.device)
        return table.flatten(-3).index_select(-1, state * self._pair_shape[-1] + action)


class L1Ball(_Stationary):
    """The occupancies q(s,a,s') under all kernels whose rows are near given ones in L1.

    A row may be any distribution within the radius, whatever its support. So `point_shape` is
    `(H, S, A, S)`, or without a horizon `(S, A, S)`, even for a sparse kernel.

    Args:
        kernel: the centre, whose rows sum to 1, in any form that `StationaryPolytope` takes.
        radius: a number, or `[..., S, A]`. From 2 up a row may be anything.

    The other arguments are those of `StationaryPolytope`.

    Example:
        >>> stay = torch.eye(2)[:, None]  # two states and one action
        >>> ball = occupancy.L1Ball(stay, radius=0.2, start=0, horizon=2)
        >>> loss = torch.tensor([[0.0], [1.0]])
        >>> round(ball.plan(loss, nature="worst").value.item(), 4)  # it moves 0.1 to state 1
        0.1
    """

    _boxed = _is_ball = True

    def __init__(
        self,
        kernel: Any,
        radius: Any,
        start: Any,
        *,
        horizon: int | None = None,
        discount: float | Tensor | None = None,
        available: Any = None,
    ) -> None:
        super().__init__({"kernel": kernel}, start, horizon, discount, available)
        if not isinstance(radius, Tensor):
            radius = as_table("radius", radius).to(self.start)
        if radius.dim():
            trailing_shape("radius", radius, self._pair_shape[-2:])
        self.radius, self.point_shape = radius, (*self._pair_shape, self._pair_shape[-2])
        self._whole = self._whole if self._keys is None else None

    def _one_layer(self) -> Pattern:
        return dense_pattern(self._pattern.row_of >= 0, self._pattern.widths, shared=True)

    def _unrolled(self) -> tuple[Pattern, dict[str, Tensor]]:
        pattern, tables = super()._unrolled()
        if self._keys is not None:
            keys = self._keys.to(tables["kernel"].device)
            tables["kernel"] = sums(tables["kernel"], keys, pattern.stride)
        return pattern, tables

    def _stored(self) -> tuple[Pattern, dict[str, Tensor]]:
        (pattern, tables), pairs = super()._stored(), self._pair_shape[-2:]
        radius = self.radius if self.radius.dim() else self.radius.expand(pairs)
        return pattern, {**tables, "radius": radius.flatten(-2)}

    def _kernel_of(self, layers: Callable[[], list[Moves]]) -> Tensor:
        moves, (states, actions) = layers(), self._pair_shape[-2:]
        keys = [
            (k * states * actions + own.row) * states + own.successor for k, own in enumerate(moves)
        ]
        chances, size = joined(*(own.chance for own in moves)), math.prod(self._pair_shape) * states
        axes = chances.shape[:-1]
        members = torch.arange(math.prod(axes), device=chances.device).reshape(*axes, 1)
        places, chances = (joined(*keys) + size * members).flatten(), chances.flatten()
        shape = (*axes, *self._pair_shape, states)
        if self._keys is None:
            return sums(chances, places, math.prod(shape)).reshape(shape)
        places = torch.stack(torch.unravel_index(places, shape))
        return torch.sparse_coo_tensor(places, chances, shape, check_invariants=False).coalesce()


def _checked_discount(discount: float | Tensor, cyclic: bool) -> float | Tensor:
    if not isinstance(discount, Tensor):
        # Comparisons alone, which `torch.compile` can make of a number that changes between calls.
        is_plain = isinstance(discount, float) and 0 <= discount < 1
        values = [] if is_plain else [discount := real_number("discount", discount, most=1.0)]
    elif discount.is_complex():
        raise ValueError(f"discount must be real, got {discount.dtype}")
    else:  # elsewhere the solver checks
        values = discount.flatten().tolist() if discount.is_cpu and not is_traced() else []
    for value in values:
        if fault := bad_discount(value, cyclic):
            raise ValueError(fault)
    return discount


def _on_common_entries(
    tables: dict[str, Any], shapes: dict[str, tuple[int, ...]]
) -> tuple[np.ndarray, dict[str, Callable[[], Tensor]]]:
    """The entries that any member of any table stores, and how to read each table there."""
    size = math.prod(next(iter(shapes.values()))[-3:])
    listed = {
        name: sparse_entries(name, table) for name, table in tables.items() if is_sparse(table)
    }
    used = [entries.keys % size for entries in listed.values()]
    used += [
        table.detach().reshape(-1, size).ne(0).any(0).nonzero()[:, 0].cpu().numpy()
        for name, table in tables.items()
        if name not in listed
    ]
    keys = np.sort(np.concatenate(used))
    keys = keys[np.diff(keys, prepend=-1) > 0]
    readers: dict[str, Callable[[], Tensor]] = {}
    for name, table in tables.items():
        if name not in listed:
            readers[name] = partial(_read_dense, table, torch.from_numpy(keys).to(table.device))
            continue
        (member, key), values = np.divmod(listed[name].keys, size), listed[name].values.detach()
        shape, slots = (*shapes[name][:-3], len(keys)), None
        if len(key) != math.prod(shape):
            slots = torch.from_numpy(member * len(keys) + np.searchsorted(keys, key)).to(
                values.device
            )
        # A table that is being trained must be read anew for each backward pass.
        source = table if getattr(table, "requires_grad", False) else values
        readers[name] = partial(_read_sparse, name, source, len(key), slots, shape)
    return keys, readers


def _read_dense(table: Tensor, keys: Tensor) -> Tensor:
    return table.flatten(-3).index_select(-1, keys)


def _read_sparse(
    name: str, source: Tensor, count: int, slots: Tensor | None, shape: tuple[int, ...]
) -> Tensor:
    values = stored_values(source) if is_sparse(source) else source
    if len(values) != count:
        raise ValueError(f"{name} now stores other entries than it did: build the polytope anew")
    if slots is not None:
        values = values.new_zeros(math.prod(shape)).index_add(0, slots, values)
    return values.reshape(shape)


def _checked_available(available: Any, states: int, actions: int) -> Tensor:
    if available is None:
        return torch.ones(states, actions, dtype=torch.bool, device="cpu")
    offered = as_table("available", available).bool()
    if offered.shape != (states, actions):
        raise ValueError(
            f"available must have shape {[states, actions]}, got {list(offered.shape)}"
        )
    if not is_traced() and not offered.any(1).all():
        raise ValueError(f"available offers no action in state {first_index(~offered.any(1))[0]}")
    return offered


def _checked_start(start: Any, states: int, like: Tensor) -> Tensor:
    dtype = like.dtype if like.is_floating_point() else torch.get_default_dtype()
    if isinstance(start, (Tensor, np.ndarray)) and not start.ndim:
        start = whole_number("start", start, least=0)
    if isinstance(start, Integral) and not isinstance(start, bool):
        if not 0 <= int(start) < states:
            raise ValueError(f"start must be a state from 0 to {states - 1}, got {start}")
        return (torch.arange(states, device=like.device) == int(start)).to(dtype)
    if not isinstance(start, Tensor):
        start = as_table("start", start).to(dtype).to(like.device)
    trailing_shape("start", start, (states,))
    if start.is_cpu and not is_traced() and not start.is_complex():  # elsewhere the solver checks
        total = torch.where(start >= 0, start.detach().double(), torch.nan).sum(-1)
        if (wrong := ~((total - 1).abs() <= ROW_TOLERANCE)).any():
            found = total[wrong].flatten()[0]
            fault = (
                "it holds NaN or a negative number" if found.isnan() else f"it sums to {found:.10g}"
            )
            raise ValueError(f"start is no distribution: {fault}")
    return start
