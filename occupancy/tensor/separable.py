"""A term of a regularizer that is known by a torch function alone."""

import itertools
import weakref
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad

from occupancy.structure.constants import MAX_LOG_MASS
from occupancy.structure.host import with_autograd

_LEAST_LOG = -200.0  # below this the price is taken to be linear in ln q, as the entropy's is
_marks = itertools.count(-1, -1)
_functions: weakref.WeakValueDictionary[float, "Function"] = weakref.WeakValueDictionary()


class _Mark(float):
    """Keeps its function alive for as long as a backward pass may need it."""

    function: "Function"


class Function:
    """A registered operator takes no function, so its `mark` stands where a term has its power.

    Attributes:
        steepness: its price grows like q ** -steepness near 0.
    """

    def __init__(self, function: Callable[[Tensor], Tensor]) -> None:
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
        self.steepness = max(round(float(stiffness[0].log() - stiffness[1].log()), 3), 0.0)
        self.function, self._number = function, float(next(_marks))
        _functions[self._number] = self

    @property
    def mark(self) -> float:
        if torch.compiler.is_compiling():
            return self._number
        mark = _Mark(self._number)
        mark.function = self
        return mark

    def __reduce__(self) -> tuple[Any, ...]:
        return Function, (self.function,)

    def unit_price(self, log_q: Tensor) -> tuple[Tensor, Tensor]:
        inside = log_q.clamp(_LEAST_LOG, MAX_LOG_MASS + 1)
        price, stiffness = _derivatives(self.function, inside)
        return price - stiffness * (log_q - inside), stiffness


def function_of(mark: float) -> Function:
    if (function := _functions.get(mark)) is None:
        raise RuntimeError(
            "the function of a Separable regularizer is gone. An exported program can call it only "
            "in the process that exported it, while the regularizer exists"
        )
    return function


def _derivatives(function: Callable[[Tensor], Tensor], log_q: Tensor) -> tuple[Tensor, Tensor]:
    """The price -phi'(q), and the stiffness q * phi''(q)."""

    def price(log_q: Tensor) -> tuple[Tensor, Tensor]:
        found = -torch.func.grad(lambda q: function(q).sum())(log_q.exp())
        return -found.sum(), found

    with with_autograd():
        if torch._C._are_functorch_transforms_active() or forward_ad._current_level >= 0:
            stiffness, found = torch.func.grad(price, has_aux=True)(log_q)
            return found, stiffness
        # `torch.func` is slower, and fails in an operator that a compiled function calls.
        goes_on = torch.is_grad_enabled() and log_q.requires_grad
        with torch.enable_grad():
            q = log_q.exp() if goes_on else log_q.detach().exp().requires_grad_()
            slope = _slope(function(q), q, True)
            stiffness = q * _slope(slope, q, goes_on)
    return (-slope, stiffness) if goes_on else (-slope.detach(), stiffness.detach())


def _slope(values: Tensor, q: Tensor, goes_on: bool) -> Tensor:
    if not values.requires_grad:
        return torch.zeros_like(q)
    return torch.autograd.grad(values.sum(), q, create_graph=goes_on, materialize_grads=True)[0]
