"""The GMRES of `compiled/solver/krylov.py`."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from occupancy.structure.constants import KRYLOV_CYCLES, KRYLOV_VECTORS
from occupancy.tensor.solver.sweeps import Sweeps

Choice = Callable[[tuple[int, int, int], int], tuple[bool, bool]]
"""From the pairs' shape and the number of links to whether each linear solver is in use."""

MOST_PRODUCTS = KRYLOV_CYCLES * KRYLOV_VECTORS
_BREAKDOWN = 1e-30  # a new direction that is shorter has solved the system


class Iterated(NamedTuple):
    solution: Tensor
    is_short: Tensor  # [B]: the goal was not reached
    effort: Tensor  # [B]: products for each e-fold that the residual fell


def _length(vectors: Tensor) -> Tensor:
    return torch.linalg.vector_norm(vectors, dim=-1, keepdim=True)


def _cycle(
    apply: Callable[[Tensor], Tensor], residual: Tensor, goal: Tensor, most: int, stride: int
) -> tuple[Tensor, Tensor, Tensor]:
    """The correction, the length of the residual that it leaves, and the products it needed.

    Vectors are `[B, 1, n]`. The small problem's residual is parallel to `normal`, which is
    orthogonal to its columns. That takes a few operations for each product, and rotations many.
    """
    members, first = len(residual), _length(residual)
    basis = residual.new_empty(members, most + 1, residual.shape[2])
    columns, normal = residual.new_zeros(members, most, most + 1), torch.ones_like(first)
    basis[:, :1], left, needed = residual / first.clamp_min(1e-300), first, torch.zeros_like(first)
    count = 0
    while count < most:
        active = left > goal
        if stride and count % stride == 0 and not active.any():
            break
        known, latest = basis[:, : count + 1], apply(basis[:, count : count + 1])
        overlap = torch.bmm(latest, known.mT)
        latest = torch.baddbmm(latest, overlap, known, alpha=-1)
        again = torch.bmm(latest, known.mT)  # one pass of classical Gram-Schmidt is not orthogonal
        latest = torch.baddbmm(latest, again, known, alpha=-1)
        below = torch.where(active, _length(latest).clamp_min(_BREAKDOWN), 1.0)
        overlap = torch.where(active, overlap + again, 0.0)
        columns[:, count : count + 1, : count + 2] = torch.cat([overlap, below], 2)
        normal = torch.cat([normal, -(normal * overlap).sum(2, keepdim=True) / below], 2)
        basis[:, count + 1 : count + 2] = latest * (active / below)
        left, needed, count = first / _length(normal), needed + active, count + 1
    if not count:
        return torch.zeros_like(residual), left, needed
    reached = -normal[..., 1:] * (left / _length(normal))
    triangle = columns[:, :count, 1 : count + 1]
    weights = torch.linalg.solve_triangular(triangle, reached, upper=False, left=False)
    return torch.bmm(weights, basis[:, :count]), left, needed


def iterate(
    sweeps: Sweeps,
    right_side: Tensor,
    norm: Tensor,
    forcing: Tensor,
    enough: Tensor,
    products: int,
    stride: int,
) -> Iterated:
    """`forcing` and `enough` are `[B]`. An infinite `enough` leaves a member out.

    It makes at most so many `products`. The host looks whether they suffice after every `stride`
    of them, or with 0 never.
    """

    def flat(flows: Tensor) -> Tensor:
        return (flows / norm).reshape(len(norm), 1, -1)

    def apply(vector: Tensor) -> Tensor:
        return vector + flat(sweeps.product(vector.reshape(norm.shape) * norm))

    target = residual = flat(sweeps.carry(right_side))
    first, unknown = _length(target), torch.zeros_like(target)
    goal = torch.maximum(forcing[:, None, None] * first, enough[:, None, None])
    needed = torch.zeros_like(first)
    while True:
        correction, left, made = _cycle(
            apply, residual, goal, min(products, KRYLOV_VECTORS), stride
        )
        unknown, needed, products = unknown + correction, needed + made, products - KRYLOV_VECTORS
        if products <= 0 or (stride and not (left > goal).any()):
            break
        residual = target - apply(unknown)
    effort = (needed / torch.log(first / left).clamp_min(1e-3)).nan_to_num(0.0)
    solution = sweeps.potentials(unknown.reshape(norm.shape) * norm)
    return Iterated(solution, ~(left <= goal).flatten(), effort.flatten())
