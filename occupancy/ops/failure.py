"""Say why a member failed. This runs only after a failure, so it may be slow."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from occupancy.structure.batch import Batch, Objective, weights_of_points
from occupancy.structure.checks import first_index
from occupancy.structure.constants import ITERATIONS, RESIDUAL, START_SLACK, STATUS
from occupancy.structure.records import Pattern
from occupancy.structure.solution import ProjectionError, Status
from occupancy.tensor.solver.graph import Graph, graph_of_batch
from occupancy.tensor.solver.load import load
from occupancy.tensor.solver.load_discounted import load_discounted


def _place(graph: Graph, row: int, successor: int | None = None) -> str:
    layer, state, action = np.unravel_index(row, graph.shape)
    ending = "" if successor is None else f", successor {successor}"
    return f"layer {layer}, state {state}, action {action}{ending}"


def _bad_row(batch: Batch, graph: Graph, status: Status) -> str | None:
    """The first fault in the bounds of a batch of one."""
    boxed, pairs = batch.objective.boxed, graph.shape[1] * graph.shape[2]
    for layer, links in enumerate(graph.layers):
        lower, upper = batch.lower[0, links.position], batch.upper[0, links.position]
        if status == Status.INVALID:
            faults = {"lower is NaN": lower.isnan(), "upper is NaN": upper.isnan()}
            faults = faults if boxed else {"the kernel is NaN": lower.isnan()}
        else:
            lower, upper = lower.clamp_min(0), upper.clamp_max(1)
            crossed = (
                "lower exceeds upper, or leaves [0, 1]," if boxed else "the kernel leaves [0, 1]"
            )
            faults = {crossed: lower > upper + batch.slack}
        for fault, mask in faults.items():
            if mask.any():
                (link,) = first_index(mask)
                row = layer * pairs + int(links.row[link])
                return f"{fault} at {_place(graph, row, int(links.successor[link]))}"
        least, most = (lower.new_zeros(pairs).index_add(0, links.row, b) for b in (lower, upper))
        offered = batch.pattern.row_of[layer].flatten() >= 0
        for what, sums, mask in (
            (
                "the lower bounds sum" if boxed else "the kernel's row sums",
                least,
                least > 1 + batch.slack,
            ),
            ("the upper bounds sum", most, offered & (most < 1 - batch.slack) & boxed),
        ):
            if status == Status.INFEASIBLE and mask.any():
                (row,) = first_index(mask)
                return f"{what} to {sums[row]:.15g} at {_place(graph, layer * pairs + row)}"
    return None


def _bad_objective(batch: Batch, graph: Graph, discount: float) -> str:
    start, (_, boxed, per_row, points) = batch.start, batch.objective
    if start is not None and not ((start >= 0).all() and 0 < start.sum() <= 1 + START_SLACK):
        return f"start is no distribution: it runs from {start.min():g} and sums to {start.sum():g}"
    live = (load_discounted if discount < 1 else load)(batch, graph)[0].live_points[0]
    weights = graph.of_points(
        weights_of_points(batch.weights, batch.places).expand(-1, points, -1)
    )[0]
    usable = (weights.isfinite() & (weights >= 0)).all(-1) & (weights.sum(-1) > 0)
    cost = graph.rows.each(batch.cost) if boxed and per_row else graph.of_points(batch.cost)
    faults = {"the cost is not finite": ~cost[0].isfinite()}
    faults["the regularizer's weight is not positive and finite"] = ~usable
    if batch.log_center is not None:
        center = graph.of_points(batch.log_center)[0]
        faults["the centre is not positive and finite"] = ~center.isfinite()
    for fault, mask in faults.items():
        if (mask & live).any():
            (point,) = first_index(mask & live)
            if not boxed:
                return f"{fault} at {_place(graph, point)}"
            successor = int(graph.target[point]) % graph.shape[1]
            return f"{fault} at {_place(graph, int(graph.rows.owner[point]), successor)}"
    return "the cost or the centre's slope overflows float64 in units of the weight"


def member_name(index: tuple[Any, ...]) -> str:
    axes = [int(axis) for axis in index] or [0]
    return f"member {axes[0] if len(axes) == 1 else tuple(axes)}"


def bad_plan(
    pattern: Pattern, tables: dict[str, np.ndarray], slack: float, index: tuple[int, ...]
) -> ProjectionError:
    """The error for one member of `planning.Inputs` that could not be planned."""
    upper, offered = torch.tensor(tables["upper"])[None], pattern.row_of.numpy() >= 0
    lower = torch.tensor(tables["lower"])[None] if "lower" in tables else upper
    objective = Objective(powers=(), boxed="lower" in tables, per_row=True, points=0)
    batch = Batch(
        pattern,
        objective,
        lower,
        upper,
        cost=lower[:, :0],
        weights=lower[:, :0],
        slack=slack,
        start=None,
        places=None,
        log_center=None,
        log_guess=None,
        tolerance=0.0,
    )
    graph = graph_of_batch(batch)
    fault = _bad_row(batch, graph, Status.INVALID) or _bad_row(batch, graph, Status.INFEASIBLE)
    for name in {"radius", "loss", "policy"} & tables.keys():
        table = tables[name].reshape(-1, *offered.shape[1:])
        is_wrong = offered & ~(table >= 0 if name == "radius" else np.isfinite(table))
        if not fault and is_wrong.any():
            what = "negative or NaN" if name == "radius" else "not finite"
            fault = f"the {name} is {what} at {_place(graph, int(is_wrong.argmax()))}"
    fault = fault or "a row of the kernel sums to less than 1, or a value is not finite"
    return ProjectionError(f"planning failed for {member_name(index)}: {fault}")


def failure(
    batch: Batch, report: Tensor, shape: tuple[int, ...], *, name: str = "", discount: float = 1.0
) -> ProjectionError:
    """The error for the first failed member of a batch whose axes were `shape`."""
    report = report.cpu()
    failed = report[:, STATUS] != Status.SOLVED
    (member,) = first_index(failed)
    status = Status(int(report[member, STATUS]))
    if status == Status.NOT_CONVERGED:
        cause = (
            f"the solver did not converge: the residual is {report[member, RESIDUAL]:.1e} "
            f"after {report[member, ITERATIONS]:.0f} iterations"
        )
    else:
        with torch.no_grad(), torch.device("cpu"):
            batch = batch.select(torch.tensor([member]))
            graph = graph_of_batch(batch)
            fault = _bad_row(batch, graph, status) or _bad_objective(batch, graph, discount)
        kind = "invalid input" if status == Status.INVALID else "the polytope is infeasible"
        cause = f"{kind}: {fault}"
    others = f" (and {int(failed.sum()) - 1} more)" if failed.sum() > 1 else ""
    name = name or member_name(np.unravel_index(member, shape))
    return ProjectionError(f"the projection failed for {name}{others}: {cause}")
