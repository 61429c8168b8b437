"""Building on the CPU, whatever torch's default device is."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, cast

import numpy as np
import torch

Function = TypeVar("Function", bound=Callable[..., Any])


def as_array(tensor: torch.Tensor) -> np.ndarray:
    """Its own memory if it lies on the host, and otherwise a copy."""
    return (tensor if tensor.is_cpu and not tensor.requires_grad else tensor.detach().cpu()).numpy()


def default_device() -> torch.device:
    """Torch 2.6's `get_default_device` does not see `with torch.device(...)`."""
    return torch.empty(0).device


def has_other_default() -> bool:
    """A default device is a function mode, so mostly this costs one look at an empty stack."""
    return torch._C._len_torch_function_stack() > 0 and default_device().type != "cpu"


def on_host(function: Function) -> Function:
    """For code in which a tensor made without a device is meant for the CPU."""

    @functools.wraps(function)
    def wrapped(*arguments: Any, **options: Any) -> Any:
        if not has_other_default():
            return function(*arguments, **options)
        with torch.device("cpu"):
            return function(*arguments, **options)

    return cast(Function, wrapped)


@contextlib.contextmanager
def with_autograd() -> Iterator[None]:
    """Torch hides autograd from a registered operator's body, and under inference mode."""
    grad_mode, keys = torch.is_grad_enabled(), torch._C.DispatchKey
    with contextlib.ExitStack() as stack:
        if torch.is_inference_mode_enabled():
            stack.enter_context(torch.inference_mode(False))
        for key in (keys.AutogradFunctionality, keys.AutogradOther, keys.ADInplaceOrView):
            stack.enter_context(torch._C._SetExcludeDispatchKeyGuard(key, False))
        with torch.set_grad_enabled(grad_mode):
            yield
