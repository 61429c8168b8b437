"""Which linear solver a system gets, and how much work the host orders before it next waits."""

import math

import numpy as np
import torch
from scipy.sparse import csr_array
from torch import Tensor

from occupancy.ops import setup
from occupancy.ops.general.blocks import Blocks
from occupancy.ops.general.krylov import MOST_PRODUCTS, Krylov, Sweeps
from occupancy.ops.general.load import Model
from occupancy.ops.general.sparse import Sparse, is_dense
from occupancy.ops.general.system import Goal, Solver, System
from occupancy.structure.graph import Graph

_FIRST_PRODUCTS, _PRODUCTS_PER_WAIT = 12, 8  # on an accelerator
_WIDEST_BLOCK = 2048  # of a cyclic graph on a device


def mixes_well(graph: Graph) -> bool:
    """Whether a cyclic graph has no small cuts, so that its factors fill in and iteration is quick.

    The test is the bandwidth in Cuthill and McKee's order, without the hubs.
    """
    from scipy.sparse.csgraph import reverse_cuthill_mckee  # slow to import

    size, (row, target, _) = graph.states, (field.numpy() for field in graph.on_host[0])
    if size <= 200 or (size <= 600 and is_dense(graph)):
        return False
    edges = csr_array((np.ones(len(row), bool), (row // graph.actions, target)), (size, size))
    edges = edges + edges.T
    degree, limit = np.diff(edges.indptr), 4 * math.sqrt(size)
    is_ordinary = degree <= max(limit, 4 * np.median(degree))
    edges = edges[is_ordinary][:, is_ordinary]
    place, ends = np.argsort(reverse_cuthill_mckee(edges, True)), edges.nonzero()
    return bool(np.abs(place[ends[0]] - place[ends[1]]).max(initial=0) > limit)


class Algebra:
    """The linear solvers of one projection. An iteration that stalls hands over to a factorisation.

    On the CPU a look at a result is free, so each loop ends as soon as it can. Unless it is
    `patient`, an accelerator gets a number of products chosen from what the last step needed.

    Attributes:
        in_range: a layered kernel's masses are held as they are, and not as logarithms.
    """

    def __init__(self, model: Model, *, patient: bool) -> None:
        graph, is_cpu = model.graph, model.cost.is_cpu
        self._stride = 1 if is_cpu else _PRODUCTS_PER_WAIT * (patient or graph.cyclic)
        self._products = MOST_PRODUCTS if self._stride else _FIRST_PRODUCTS
        self._needed: list[Tensor] = []
        self._direct: type[Blocks | Sparse] | None = Blocks
        self.in_range = model.box is None
        if not graph.cyclic:
            links = sum(len(links.row) for links in graph.on_host)
            has_blocks, self.iterates = setup.linear_solvers(graph.shape, links)
            self._direct = Blocks if has_blocks else None
            return
        fits = graph.states <= _WIDEST_BLOCK and len(model.cost) * graph.rows * graph.states < 2**28
        self.iterates = False
        if model.compiled or not fits:
            if "mixes well" not in graph.derived:
                graph.derived["mixes well"] = mixes_well(graph)
            self._direct, self.iterates = Sparse, graph.derived["mixes well"]

    def __call__(self, system: System) -> Solver:
        is_sweep = system.arrival is None and not system.graph.cyclic
        return Sweeps(system) if is_sweep else _Solver(self, system)

    def factorised(self, system: System) -> Solver | None:
        try:
            return None if self._direct is None else self._direct(system)
        except MemoryError:
            self._direct, self.iterates = None, True
            return None

    def iterated(
        self, system: System, sides: Tensor, transposed: bool, goal: Goal | None, maps: dict
    ) -> Tensor:
        krylov = Krylov(system, self._products, self._stride, maps)
        found = krylov.solve(sides, transposed, goal)
        if self._stride:
            self.iterates = not (self._direct and krylov.needed.max() > MOST_PRODUCTS)
        else:
            self._needed.append(krylov.needed.max())
        return found

    def wait(self, *flags: Tensor) -> list[bool]:
        """Whether each flag holds for any member. The host reads all that it needs at once."""
        if flags[0].is_cpu:
            return [bool(flag.any()) for flag in flags]
        read = torch.stack([*(flag.any().double() for flag in flags), *self._needed]).tolist()
        if self._needed:
            needed, self._needed = max(read[len(flags) :]), []
            self.iterates = not (self._direct and needed > MOST_PRODUCTS)
            self._products = min(math.ceil(1.25 * needed) + 4, MOST_PRODUCTS)
        return list(map(bool, read[: len(flags)]))


class _Solver:
    def __init__(self, algebra: Algebra, system: System) -> None:
        self._algebra, self._system = algebra, system
        self._factors: Solver | None = None
        self._maps: dict = {}

    def solve(self, sides: Tensor, transposed: bool, goal: Goal | None = None) -> Tensor:
        algebra, found = self._algebra, None
        task = (self._system, sides, transposed, goal, self._maps)
        if self._factors is None and algebra.iterates:
            found = algebra.iterated(*task)
            if algebra.iterates:
                return found
        self._factors = self._factors or algebra.factorised(self._system)
        if self._factors is not None:
            return self._factors.solve(sides, transposed)
        return algebra.iterated(*task) if found is None else found
