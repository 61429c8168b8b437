"""A cold forward and backward pass, against cvxpylayers."""

import warnings
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from benchmarks.measure import (
    Size,
    forward_and_backward,
    heading,
    in_turns,
    one_core,
    problem,
    row,
)
from benchmarks.peers import SOLVERS, ConicModel
from occupancy import BoxPolytope, BregmanProjection, LogBarrier
from tests.support.optimality import kkt_residual

CASES = [((3, 3, 2), 32), ((5, 5, 3), 32), ((10, 10, 4), 2)]


def _gradient_error(
    box: BoxPolytope, cost: Tensor, direction: Tensor, ours: tuple[Tensor, ...]
) -> float:
    """Against central differences along a random change of the cost and both bounds."""
    tables, generator = (cost, box.lower, box.upper), torch.Generator().manual_seed(0)
    changes = [t * torch.randn(t.shape, generator=generator) * (t != 1) for t in tables]

    def value(step: float) -> Tensor:
        moved = [table + step * change for table, change in zip(tables, changes, strict=True)]
        q = BregmanProjection()(BoxPolytope(box.layout, *moved[1:]), moved[0])
        return (q * direction).flatten(1).sum(1)

    quotient = (value(1e-6) - value(-1e-6)) / 2e-6
    slope = sum((g * c).flatten(1).sum(1) for g, c in zip(ours[1:], changes, strict=True))
    return float((slope - quotient).norm() / quotient.norm())


def _errors(result: tuple[Tensor, ...], reference: list[Tensor]) -> tuple[str, str]:
    """The worst relative error of an entry of q, and the relative error of the cost's gradient."""
    of_q = (result[0] / reference[0] - 1).abs().max()
    return f"{of_q:.0e}", f"{(result[1] - reference[1]).norm() / reference[1].norm():.0e}"


def _peer_pass(
    model: ConicModel,
    layer: torch.nn.Module,
    options: dict,
    inputs: list[Tensor],
    direction: Tensor,
) -> tuple[Tensor, ...]:
    inputs = [table.detach().requires_grad_() for table in inputs]
    q = layer(*inputs, solver_args=dict(options))[0] / model.scale
    return q.detach(), torch.autograd.grad(q, inputs, direction)[0] / model.scale


def _compare(size: Size, batch: int, device: torch.device) -> None:
    box, cost = problem(size, batch)
    live, model = box.layout.triples(), ConicModel(box.layout)
    direction = torch.randn(cost.shape, generator=torch.Generator().manual_seed(1)).double()
    ours = partial(forward_and_backward, BregmanProjection(), box, cost, direction)
    result = ours()
    reference = [table[:, live] for table in result]
    log_q = result[0].log()
    residual = max(kkt_residual(box, cost, LogBarrier(), log_q, member=n) for n in range(batch))
    gradient_error = _gradient_error(box, cost, direction, result)
    if residual > 1e-8 or gradient_error > 1e-4:
        raise SystemExit(f"wrong answer at {size}: residual {residual}, gradient {gradient_error}")

    def report(name: str, call: Callable[[], object], *errors: str) -> None:
        own, takes = in_turns(ours, call, turns=3)
        row(size, batch, name, f"{own:,.2f}", f"{takes:,.1f}", f"{takes / own:,.0f}x", *errors)

    row(size, batch, "numba back end", "", "", "", f"{residual:.0e}", f"{gradient_error:.0e}")
    moved = BoxPolytope(box.layout, box.lower.to(device), box.upper.to(device))
    layer = BregmanProjection(backend="torch")
    call = partial(forward_and_backward, layer, moved, cost.to(device), direction.to(device))
    errors = _errors(tuple(table.cpu()[:, live] for table in call()), reference)
    report(f"torch back end, {device}", call, *errors)
    for name, (solver, options) in SOLVERS.items():
        inputs = model.inputs(box, cost)
        call = partial(_peer_pass, model, model.layer(solver), options, inputs, direction[:, live])
        report(name, call, *_errors(call(), reference))


def main(device: torch.device) -> None:
    heading(
        "Cold forward + backward, one thread. The numba back end's errors are its KKT residual and "
        "its distance from finite differences; the others' are distances from it.",
        (
            "(L, W, A)",
            "Batch",
            "Solver",
            "Our ms",
            "Its ms",
            "Time over ours",
            "Error in q",
            "Error in gradient",
        ),
    )
    with one_core(), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for size, batch in CASES:
            _compare(size, batch, device)
