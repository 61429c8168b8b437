"""Where float64 work is done."""

import torch
from torch import Tensor

from occupancy.structure.records import Pattern

_HAS_DOUBLE: dict[str, bool] = {"cpu": True, "cuda": True, "meta": True, "mps": False}

# Derived from counts of operations, not measured on a GPU: see docs/solver.md.
_LAUNCH_MICROSECONDS = 5.0
_OPERATIONS_PER_LAYER = {False: 2_000, True: 6_000}  # of a cold solve, by whether it has a box
_HOST_MICROSECONDS_PER_ROW = 0.5
_HOST_MICROSECONDS_PER_LINK = {False: 0.05, True: 1.0}


def solving_device(device: torch.device) -> torch.device:
    """The device itself, or the host if it has no float64."""
    if device.type not in _HAS_DOUBLE:
        try:
            torch.zeros(1, dtype=torch.float64, device=device)
        except (TypeError, RuntimeError):
            return torch.device("cpu")
    return device if _HAS_DOUBLE.get(device.type, True) else torch.device("cpu")


def is_too_small(pattern: Pattern, boxed: bool, members: int) -> bool:
    """Whether the compiled solver would be done before an accelerator had been given its work."""
    on_host = _HOST_MICROSECONDS_PER_ROW * pattern.row_of.numel()
    on_host += _HOST_MICROSECONDS_PER_LINK[boxed] * pattern.links
    launches = _OPERATIONS_PER_LAYER[boxed] * pattern.row_of.shape[0]
    return members * on_host < _LAUNCH_MICROSECONDS * launches


def placed(table: Tensor, device: torch.device) -> Tensor:
    """On the device, in float32 if it is in float64 and the device has none."""
    if table.dtype is torch.float64 and solving_device(device) != device:
        table = table.float()
    return table.to(device)


def in_double(table: Tensor, device: torch.device) -> Tensor:
    """Moved first and then cast: one copy that does both is reported to write nothing from MPS."""
    if table.device != device:
        table = table.to(device)
    return table if table.dtype is torch.float64 else table.double()
