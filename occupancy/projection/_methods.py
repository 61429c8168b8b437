"""Which method solves which projection, and the combinations that are not offered."""

from typing import Any

from occupancy.ops import operators
from occupancy.ops.causal import Causal
from occupancy.ops.constraints import Project
from occupancy.ops.discounted import newton
from occupancy.ops.implicit import Tensors
from occupancy.ops.projection_problem import Projection
from occupancy.ops.setup import linear_solvers
from occupancy.ops.transforms import outside_graphs
from occupancy.projection import _cvxpy
from occupancy.projection._polytopes import Polytope
from occupancy.projection._regularizers import CAUSAL, Regularizer
from occupancy.structure.batch import Batch, Options, Tables
from occupancy.tensor.solver import path


def method_for(
    polytope: Polytope, regularizer: Regularizer, backend: str, constrained: bool
) -> Project:
    is_discounted = polytope._discount < 1
    if backend == "cvxpy":
        if is_discounted or constrained or regularizer._is_causal or regularizer._is_users:
            raise ValueError(
                "the cvxpy back end offers a horizon with LogBarrier, Entropy and Tsallis, and no "
                "constraints. Use backend='auto' for the rest"
            )
        return _cvxpy.project
    if regularizer._is_causal:
        if any(power != CAUSAL for power in regularizer._powers):
            raise ValueError(
                "PolicyEntropy is offered on its own. LogBarrier, Entropy, Tsallis and Separable "
                "can be added to each other"
            )
        if polytope._boxed:
            raise ValueError(
                "PolicyEntropy is offered on KernelPolytope and StationaryPolytope. A box takes "
                "LogBarrier, Entropy, Tsallis and Separable"
            )
        return outside_graphs(_causal)
    if regularizer._is_users and backend == "numba":
        raise ValueError("Separable runs in torch: use backend='auto' or backend='torch'")
    if is_discounted:
        return outside_graphs(_discounted)
    return outside_graphs(_in_torch_alone) if regularizer._is_users else operators.project


def _causal(tables: Tables, options: Options) -> Tensors:
    return Causal(options)(tables)


def _discounted(tables: Tables, options: Options) -> Tensors:
    return Projection(newton.solve, options)(tables)


def _in_torch_alone(tables: Tables, options: Options) -> Tensors:
    """Compiled code cannot call a user's function, so it finishes no member."""

    def solver(batch: Batch, options: Options) -> Any:
        answer, _ = path.solve(batch, linear_solvers, taped=False, least_tape=0)
        return answer.q, answer.log_q, answer.report

    return Projection(solver, options)(tables)
