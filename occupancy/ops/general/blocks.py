"""The linear solver for narrow graphs: dense blocks, batched on any device.

Rows couple only neighbouring layers, so the matrix is block tridiagonal. A cyclic graph is one
block.
"""

import torch
from torch import Tensor

from occupancy.ops.general.system import Goal, System, dense_blocks, dense_matrix, diagonal_of


class Blocks:
    """Eliminates the layers from last to first."""

    def __init__(self, system: System) -> None:
        graph = self._graph = system.graph
        self._couplings = [dense_blocks(system, layer) for layer in range(graph.horizon - 1)]
        diagonal = diagonal_of(system).reshape(-1, graph.horizon, graph.width)
        self._factors: list[tuple[Tensor, Tensor]] = []
        for layer in reversed(range(graph.horizon)):
            block = dense_matrix(system) if graph.cyclic else torch.diag_embed(diagonal[:, layer])
            block = block + self._couplings[layer - 1][2] if layer else block
            if self._factors:
                above, below, _ = self._couplings[layer]
                block = block - above @ torch.linalg.lu_solve(*self._factors[0], below)
            # The matrix needs no pivots, and they would mix the equations of light states into
            # those of heavy ones. Only CUDA offers to do without.
            self._factors.insert(0, torch.linalg.lu_factor_ex(block, pivot=not block.is_cuda)[:2])

    def solve(self, sides: Tensor, transposed: bool, goal: Goal | None = None) -> Tensor:
        graph, shape = self._graph, sides.shape
        columns = sides.reshape(-1, shape[-2], graph.horizon, graph.width).permute(2, 1, 3, 0)
        parts = [columns[layer] for layer in range(graph.horizon)]
        pairs = [(b.mT, a.mT) if transposed else (a, b) for a, b, _ in self._couplings]

        def divided(layer: int, part: Tensor) -> Tensor:
            return torch.linalg.lu_solve(*self._factors[layer], part, adjoint=transposed)

        for layer in reversed(range(graph.horizon)):
            if layer < len(pairs):
                parts[layer] = parts[layer] - pairs[layer][0] @ parts[layer + 1]
            parts[layer] = divided(layer, parts[layer])
        for layer, (_, below) in enumerate(pairs, 1):
            parts[layer] = parts[layer] - divided(layer, below @ parts[layer - 1])
        return torch.cat(parts, 1).permute(2, 0, 1).reshape(shape)
