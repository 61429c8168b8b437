"""Users' tables, dense or sparse, and the checks of all that a model is made of."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.sparse import csr_array
from torch import Tensor

from occupancy._base.checks import (
    first_index,
    plain_number,
    real_number,
    require_trailing,
    trailing_shape,
)
from occupancy._graph.kernels import Kernels, SparseKernel, row_sums
from occupancy._graph.layout import Layout


class Entries(NamedTuple):
    """The stored entries of a sparse table, each once and in order."""

    shape: tuple[int, ...]
    keys: np.ndarray  # positions in the flattened dense table
    values: Tensor


def is_sparse(table: Any) -> bool:
    return table.layout != torch.strided if isinstance(table, Tensor) else hasattr(table, "tocoo")


def stored_values(table: Tensor) -> Tensor:
    """Of a torch sparse table, in the order of `sparse_entries`. Gradients pass through."""
    return (table if table.is_sparse else table.to_sparse_coo()).coalesce().values()


def sparse_entries(name: str, table: Any) -> Entries:
    """Of a torch or SciPy sparse table. Entries at one place add up, and stored zeros stay."""
    if isinstance(table, Tensor):
        listed = (table if table.is_sparse else table.to_sparse_coo()).coalesce()
        if listed.dense_dim():
            raise ValueError(f"{name} must be sparse in all of its axes, or in none")
        indices, values = tuple(listed.indices().cpu().numpy()), listed.values()
    else:
        listed = table.tocoo(copy=True)
        listed.sum_duplicates()
        indices, values = listed.coords, torch.from_numpy(listed.data)
    if values.is_complex():
        raise ValueError(f"{name} must be real, got {values.dtype}")
    keys = np.ravel_multi_index(indices, table.shape)
    if (np.diff(keys) < 0).any():
        order = np.argsort(keys)
        keys, values = keys[order], values[torch.from_numpy(order).to(values.device)]
    return Entries(tuple(table.shape), keys, values)


def stationary_shape(
    name: str, table: Any, remedy: str = "swap its first two axes"
) -> tuple[int, ...]:
    """`[..., S, A, S]`, of a table of that shape or a sparse one of shape `[S * A, S]`."""
    shape = tuple(table.shape)
    if len(shape) == 2 and is_sparse(table) and shape[1] and shape[0] % shape[1] == 0:
        shape = (shape[1], shape[0] // shape[1], shape[1])
    if len(shape) < 3 or shape[-1] != shape[-3] or not math.prod(shape[-3:]):
        swapped = len(shape) >= 3 and shape[-1] == shape[-2] != shape[-3]
        hint = f". If that is [A, S, S], {remedy}"
        raise ValueError(
            f"{name} must have shape [S, A, S], after any batch axes, or, if it is sparse, "
            f"[S * A, S], got {list(table.shape)}{hint * swapped}"
        )
    return shape


ROW_TOLERANCE = 1e-4
"""A row of probabilities whose sum is this close to 1 is renormalised. Others are refused."""

RANGE_TOLERANCE = 2.0**-22
"""How far, relative to its ends, float32 rounding may put a reward outside its range."""

_EXACT_SUM = 1e-13  # rows this close stay bit for bit, so checking twice changes nothing
_LAYERED = ("layer", "state", "action")


def checked_layout(layout: object) -> Layout:
    if not isinstance(layout, Layout):
        raise ValueError(
            f"layout must be an occupancy.Layout, such as mdp.layout, got {type(layout).__name__}"
        )
    return layout


def as_table(name: str, values: Any) -> Tensor:
    """A tensor, array or nested list of real numbers, as a float64 tensor on the CPU."""
    if isinstance(values, Tensor) and not values.is_complex():
        return values.detach().cpu().to_dense().double()
    try:
        return torch.from_numpy(np.asarray(values).astype(np.float64, casting="same_kind"))
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be a rectangular table of real numbers") from None


def checked_constraints(
    constraints: Any, flat: Callable[[Tensor], Tensor], most: int
) -> dict[str, Tensor]:
    """G, made `flat` and then joined with its axis K, and the budget, which may be `listed`."""
    if not isinstance(constraints, (tuple, list)) or len(constraints) != 2:  # torch 2.6 traces no |
        raise ValueError(
            f"constraints must be a pair (G, budget), got {type(constraints).__name__}"
        )
    (given, budget), name = constraints, "budget"
    if not isinstance(given, Tensor):
        raise ValueError(f"G must be a torch.Tensor, got {type(given).__name__}")
    if not isinstance(budget, Tensor):  # numbers keep their digits, and do not set the dtype
        budget = (
            torch.tensor(budget, dtype=torch.float64, device="cpu")
            if torch.compiler.is_compiling()
            else as_table("budget", budget)
        )
        name = "listed"
    budget = torch.atleast_1d(budget)
    if budget.shape[-1] > most:
        raise ValueError(
            f"there are {budget.shape[-1]:,} constraints, above the limit of {most:,}. "
            f"Pass those that an answer breaks, and solve again"
        )
    usage = flat(given)
    if usage.dim() < 2 or not usage.shape[-2] or budget.shape[-1:] != usage.shape[-2:-1]:
        each = ", ".join(map(str, given.shape[usage.dim() - 1 :]))
        raise ValueError(
            f"G must have shape [..., K, {each}] and budget [..., K], with K >= 1, got "
            f"{list(given.shape)} and {list(budget.shape)}"
        )
    return {"G": usage.flatten(-2), name: budget}


def checked_flag(name: str, value: object) -> bool:
    """Refuse a misspelt `false`, which as a string would count as true."""
    if not isinstance(value, int | np.bool_) or value not in (True, False):
        raise ValueError(f"{name} must be true or false, got {value!r}")
    return bool(value)


def checked_kernels(name: str, layout: Layout, kernel: Any) -> Kernels:
    """From `[..., L, W, A, W]`, dense or torch sparse, or a polytope. Rows must sum to 1."""
    kernel = kernel._as_given() if hasattr(kernel, "_as_given") else kernel
    if isinstance(kernel, Kernels):
        if kernel.layout != layout:
            raise ValueError(f"{name} is of another layout, {kernel.layout}")
        table = kernel
    elif is_sparse(kernel):
        shape, keys, values = sparse_entries(name, kernel)
        require_trailing(name, shape, layout.triple_shape)
        table = Kernels.from_entries(layout, keys, as_table(name, values).numpy(), shape[:-4])
    else:
        kernel = as_table(name, kernel)
        trailing_shape(name, kernel, layout.triple_shape)
        table = Kernels.from_dense(layout, kernel)
    checked: dict[int, SparseKernel] = {}
    for batch, member in zip(np.ndindex(table.shape), table.members, strict=True):
        if id(member) not in checked:
            rows = sparse_distributions(name, member.rows, member.row_of, batch, _LAYERED)
            checked[id(member)] = SparseKernel(member.row_of, rows)
    return Kernels(layout, [checked[id(member)] for member in table.members], table.shape)


def sparse_distributions(
    name: str, rows: csr_array, row_of: np.ndarray, batch: tuple[int, ...], axes: tuple[str, ...]
) -> csr_array:
    """Check and renormalise the stored rows that `row_of` names. -1 names none."""
    used, owner = row_of >= 0, np.repeat(np.arange(rows.shape[0]), np.diff(rows.indptr))
    worst = np.zeros(rows.shape[0])
    worst[owner[~(rows.data >= 0)][::-1]] = rows.data[~(rows.data >= 0)][::-1]
    if (invalid := used & (worst[row_of] != 0)).any():
        index = tuple(np.argwhere(invalid)[0].tolist())
        place = place_of((*batch, *index), axes)
        raise ValueError(f"{name} has the probability {worst[row_of[index]]:g}{place}")
    sums = row_sums(rows)
    _require_sums(name, torch.from_numpy(np.where(used, sums[row_of], 1.0)), batch, axes)
    inexact = (np.abs(sums - 1) > _EXACT_SUM) & (sums > 0)
    if not inexact[row_of[used]].any():
        return rows
    rows = rows.copy()
    rows.data /= np.where(inexact, sums, 1.0)[owner]
    return rows


def _require_sums(name: str, sums: Tensor, batch: tuple[int, ...], axes: tuple[str, ...]) -> None:
    if (wrong := (sums - 1).abs() > ROW_TOLERANCE + 1e-12).any():
        index = first_index(wrong)
        raise ValueError(
            f"{name} is no distribution{place_of((*batch, *index), axes)}: "
            f"the probabilities sum to {sums[index].item():.10g}, not 1"
        )


def distributions(name: str, rows: Tensor, used: Tensor, axes: tuple[str, ...]) -> Tensor:
    """Check and renormalise `rows` where `used`. Rows that are not used must be zero."""
    invalid = ~(rows >= 0)
    if invalid.any():
        index = first_index(invalid)
        place = place_of(index[:-1], axes)
        raise ValueError(f"{name} has the probability {rows[index].item():g}{place}")
    sums = torch.where(used, rows.sum(-1), 1)
    _require_sums(name, sums, (), axes)
    return rows / torch.where((sums - 1).abs() > _EXACT_SUM, sums, 1)[..., None]


def count_runs(layout: Layout, policy: object) -> int:
    """The length of a policy's leading axis, once its type and shape are known to be right."""
    if not isinstance(policy, Tensor) or not policy.is_floating_point():
        kind = policy.dtype if isinstance(policy, Tensor) else type(policy).__name__
        raise ValueError(f"the policy must be a floating-point torch.Tensor, got {kind}")
    if policy.shape[1:] != layout.pair_shape or len(policy) == 0:
        expected = ", ".join(map(str, layout.pair_shape))
        raise ValueError(f"the policy must have shape [runs, {expected}], got {list(policy.shape)}")
    return len(policy)


def checked_loss(name: str, layout: Layout, loss: Any) -> Tensor:
    """A copy of `[..., L, W, A]` with zero padding and all entries in [0, 1]."""
    loss = as_table(name, loss)
    trailing_shape(name, loss, layout.pair_shape)
    loss = torch.where(layout.available, loss, 0)
    require_unit_interval(name, loss)
    return loss


def require_unit_interval(name: str, loss: Tensor) -> None:
    outside = ~((loss >= 0) & (loss <= 1))
    if outside.any():
        index = first_index(outside)
        raise ValueError(f"{name} must lie in [0, 1], got {loss[index].item()!r}{place_of(index)}")


def losses_of_rewards(
    reward: Tensor, available: Tensor, reward_range: tuple[float, float] | None
) -> tuple[Tensor, tuple[float, float]]:
    """Map mean rewards to losses in [0, 1], with zero padding. Also returns the range used."""
    invalid = available & ~reward.isfinite()
    if invalid.any():
        index = first_index(invalid)
        axes = ("layer", "state", "action")[-available.ndim :]
        raise ValueError(
            f"reward must be finite, got {reward[index].item()}{place_of(index, axes)}"
        )
    earned = reward[available.expand_as(reward)]
    least, most = earned.min().item(), earned.max().item()
    low, high = (least, most) if reward_range is None else checked_range(reward_range)
    # A mean's rounding follows the rewards in it, and not one huge penalty at the other end.
    usual = earned.abs().median().item()
    if any(
        beyond > RANGE_TOLERANCE * max(abs(end), usual)
        for beyond, end in ((low - least, low), (most - high, high))
    ):
        raise ValueError(
            f"the mean rewards run from {least:g} to {most:g}, "
            f"outside reward_range ({low:g}, {high:g})"
        )
    if high - low <= 1e-12 * max(abs(low), abs(high)):  # means of equal rewards differ by rounding
        return torch.zeros_like(reward), (high - 1, high)
    loss = ((high / 2 - reward / 2) / (high / 2 - low / 2)).clamp(0, 1)  # halves cannot overflow
    return torch.where(available, loss, 0), (low, high)


def checked_range(reward_range: Any) -> tuple[float, float]:
    """Two finite numbers, the lower first."""
    if np.iterable(reward_range):
        reward_range = tuple(plain_number("reward_range", end) for end in reward_range)
    try:
        low, high = (real_number("", float(end), least=-np.inf) for end in reward_range)
        if low < high:
            return low, high
    except (TypeError, ValueError):
        pass
    raise ValueError(
        f"reward_range must be two finite numbers, the lower first, got {reward_range!r}"
    )


def run_axis(**batches: tuple[int, ...]) -> tuple[int, ...]:
    """The axis of runs that the named tables share: `()` or `(runs,)`."""
    shapes = {tuple(batch) for batch in batches.values()} - {()}
    if len(shapes) > 1 or any(len(shape) > 1 or shape == (0,) for shape in shapes):
        found = " and ".join(f"{list(batch)} for {name}" for name, batch in batches.items())
        raise ValueError(f"only one leading axis is allowed, of runs, and the same: got {found}")
    return shapes.pop() if shapes else ()


def place_of(index: tuple[int, ...], axes: tuple[str, ...] = _LAYERED) -> str:
    """An index in words, for an error message."""
    batch = index[: max(0, len(index) - len(axes))]
    parts = [f"table {list(batch)}"] if batch else []
    parts += [f"{axis} {i}" for axis, i in zip(axes[::-1], index[::-1], strict=False)][::-1]
    return " at " + ", ".join(parts) if parts else ""
