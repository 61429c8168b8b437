"""A term of a regularizer that is known by a torch function alone."""

import math
from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor

from occupancy.structure.constants import ENTROPY, MAX_LOG_MASS

_LEAST_LOG = -200.0  # below this the price is taken to be linear in ln q, as the entropy's is
_SEARCH_STEPS = 200


class Kind(float):
    """It stands where a built-in term has its power, and equals the power that it is most like."""

    function: Callable[[Tensor], Tensor]

    def __new__(cls, function: Callable[[Tensor], Tensor]) -> Self:
        logs = torch.linspace(-60.0, 5.0, 66, dtype=torch.float64, device="cpu")
        values = function(logs.exp())
        if not isinstance(values, Tensor) or values.shape != logs.shape:
            raise ValueError("the function must map a tensor to one of its shape, entry by entry")
        if values.requires_grad:
            raise ValueError("the function may hold no tensor that requires grad: use the weight")
        price, stiffness = _derivatives(function, logs)
        if not (price.isfinite().all() and (stiffness > 0).all()):
            raise ValueError("the function must be smooth and strictly convex for all q > 0")
        if stiffness[0] < 0.5 * stiffness[20]:
            raise ValueError(
                "the function's slope must fall to -inf as q falls to 0. For one such as q ** 2, "
                "add a multiple of q ln q or of -ln q to it"
            )
        steepness = float(stiffness[0].log() - stiffness[1].log())
        is_like_entropy = steepness < 1e-3 or bool((price <= 0).any())
        kind = super().__new__(cls, ENTROPY if is_like_entropy else round(1 - steepness, 6))
        kind.function = function
        return kind

    def __reduce__(self) -> tuple[Any, ...]:
        return Kind, (self.function,)

    def unit_price(self, log_q: Tensor) -> tuple[Tensor, Tensor]:
        inside = log_q.clamp(_LEAST_LOG, MAX_LOG_MASS + 1)
        price, stiffness = _derivatives(self.function, inside)
        return price - stiffness * (log_q - inside), stiffness


def _derivatives(function: Callable[[Tensor], Tensor], log_q: Tensor) -> tuple[Tensor, Tensor]:
    """The price -phi'(q), and the stiffness q * phi''(q)."""

    def price(log_q: Tensor) -> tuple[Tensor, Tensor]:
        found = -torch.func.grad(lambda q: function(q).sum())(log_q.exp())
        return -found.sum(), found

    stiffness, found = torch.func.grad(price, has_aux=True)(log_q)
    return found, stiffness


def search_demand(
    price_at: Callable[[Tensor], tuple[Tensor, Tensor]], price: Tensor
) -> tuple[Tensor, Tensor]:
    """ln q at a price, infinite if unbounded, by Newton's method inside a bracket."""
    log_q = torch.zeros_like(price)
    low, high = log_q - math.inf, log_q + (MAX_LOG_MASS + 1)
    is_open = price.isfinite() & (price_at(high)[0] < price)
    for _ in range(_SEARCH_STEPS):
        reached, stiffness = price_at(log_q)
        change = (reached - price) / stiffness
        noise = 1e-15 * (1 + log_q.abs() + price.abs() / stiffness)
        is_moving = is_open & (change.abs() > 4 * noise) & (high - low > noise)
        if not is_moving.any():
            break
        low, high = torch.where(change > 0, log_q, low), torch.where(change < 0, log_q, high)
        # Where the price is a power of q, Newton's step is too long one way and short the other.
        target = log_q + torch.maximum(change, 2 * log_q.clamp_max(0) - 4)
        is_slow = (change.abs() > 0.2) & low.isfinite() & (high <= MAX_LOG_MASS)
        is_inside = (low < target) & (target < high) & ~is_slow
        log_q = torch.where(is_moving, torch.where(is_inside, target, 0.5 * (low + high)), log_q)
    log_q = torch.where(is_moving, math.nan, log_q + change)
    beyond = torch.where(price == math.inf, -math.inf, math.inf)
    return torch.where(is_open, log_q, beyond), stiffness
