"""A projection whose derivatives all come from its optimality conditions."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from occupancy.ops.failure import failure
from occupancy.ops.implicit import ImplicitProblem, Tensors, solved
from occupancy.ops.optimality import newton_step
from occupancy.ops.transforms import constants
from occupancy.structure.batch import Batch, Options, Tables, as_batch
from occupancy.structure.constants import REPORT_SIZE, SOLVED, STATUS

Solver = Callable[[Batch, Options], tuple[Tensor, Tensor, Tensor]]
"""Gives q, ln q and the report."""


class Projection(ImplicitProblem):
    """Its inputs are the `Tables`, and its outputs q, ln q and the report."""

    smooth, reads = 2, (1,)

    def __init__(self, solver: Solver, options: Options) -> None:
        self._solver, self._options = solver, constants(options)

    def __call__(self, tables: Tables) -> Tensors:
        return solved(self, *tables)

    def solve(self, *inputs: Any) -> Tensors:
        tables, options = Tables(*inputs), self._options
        batch, axes = as_batch(tables, options), tables.cost.shape[:-1]
        if not len(batch.cost):
            sizes = (options.objective.points, options.objective.points, REPORT_SIZE)
            return tuple(batch.cost.new_zeros(*axes, size) for size in sizes)
        answer = self._solver(batch, options)
        if options.strict and (answer[2].cpu().numpy()[:, STATUS] != SOLVED).any():
            raise failure(batch, answer[2], axes, discount=options.discount)
        return tuple(table.reshape(*axes, -1).to(tables.cost.device) for table in answer)

    def near(self, found: Tensors, *inputs: Any) -> Callable[..., Tensors]:
        (log_q,) = found
        q = torch.where(log_q.isfinite(), log_q, -math.inf).exp()

        def changes(*tables: Any) -> Tensors:
            change = self._change(log_q, Tables(*tables))
            return q * change, change

        return changes

    def _change(self, log_q: Tensor, tables: Tables) -> Tensor:
        return newton_step(log_q, tables, self._options)
