"""The projection's backward pass. `compiled/solver/adjoint.py` explains the terms.

Shifts are read off the adjoint potentials here, which is accurate while no price is steep.
"""

import math

import torch
from torch import Tensor

from occupancy.structure.batch import Backward, weights_of_points
from occupancy.structure.constants import (
    ADJOINT_TOLERANCE,
    AT_LOWER,
    AT_UPPER,
    LEAST_NORM,
    LEAST_UNDIVIDED_MASS,
    TRUSTED,
    UNSOLVED,
)
from occupancy.structure.pattern import links_by_layer
from occupancy.tensor.ahead import uploaded
from occupancy.tensor.regularizer import price_at, unit_price
from occupancy.tensor.solver.blocks import solve_by_blocks
from occupancy.tensor.solver.graph import Graph, graph_of, summed
from occupancy.tensor.solver.krylov import MOST_PRODUCTS, Choice, iterate
from occupancy.tensor.solver.matrix import gather_all, spread_all
from occupancy.tensor.solver.rows import free_totals
from occupancy.tensor.solver.sweeps import Sweeps
from occupancy.tensor.solver.system import System, box_system, known_system, undivided_system
from occupancy.tensor.solver.tape import Tape, read_tape

_PRODUCTS_PER_WAIT = 8  # on an accelerator


def _seeds(inputs: Backward, graph: Graph, log_q: Tensor) -> Tensor:
    """The incoming gradient in ln q."""
    seed = torch.zeros_like(log_q)
    if inputs.of_log_q is not None:
        seed = torch.where(log_q > -math.inf, graph.of_points(inputs.of_log_q), 0.0)
    if inputs.of_q is not None:
        q = log_q.exp()
        seed = seed + torch.where(q > 0, q * graph.of_points(inputs.of_q), 0.0)
    return seed


def _arriving(system: System, rows: Tensor, entries: Tensor) -> Tensor:
    """`[B, L, W]`: what these shifts of rows, and these trades among entries, bring each state."""
    graph, arriving = system.graph, spread_all(system.response, rows)
    if not graph.boxed:
        return arriving
    states = arriving[0].numel()
    traded = summed(entries, graph.target, states + graph.shape[1])[:, :states]
    return arriving + traded.reshape(arriving.shape)


def _solve_adjoint(
    system: System, iterates: bool, wanted: Tensor, traded: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The adjoint potentials, each row's shift, and the members whose iteration stalled."""
    graph, none = system.graph, torch.zeros_like(wanted[:, 0])
    imbalance = _arriving(system, wanted, traded) - graph.by_state(wanted).sum(3)
    if iterates:
        sweeps, stride = Sweeps(system, True), 1 if wanted.is_cpu else _PRODUCTS_PER_WAIT
        sizes = _arriving(system, wanted.abs(), traded.abs()) + graph.by_state(wanted.abs()).sum(3)
        norm = sweeps.carry(system.own * sweeps.potentials(sizes))
        norm = torch.where(norm > 0, norm, norm.amax((1, 2), keepdim=True)).clamp_min(LEAST_NORM)
        goal = (norm, none + ADJOINT_TOLERANCE, none)
        adjoint, stalled, _ = iterate(sweeps, imbalance, *goal, MOST_PRODUCTS, stride)
        stalled = stalled & imbalance.isfinite().flatten(1).all(1)  # NaN in gives NaN out
    else:
        adjoint, stalled = solve_by_blocks(system, True, imbalance), none > 0
    pulls = graph.by_state(gather_all(system.arrival, adjoint))
    shift = system.policy * (system.own * adjoint)[..., None] - system.give * pulls
    return adjoint, wanted + shift.flatten(1), stalled


def _kernel_gradient(
    inputs: Backward, graph: Graph, tape: Tape, log_unit: Tensor, adjoint: Tensor, shift: Tensor
) -> Tensor:
    """A kernel's zeros have a derivative too, unless they cut their successor off."""
    every = links_by_layer(
        inputs.pattern, torch.ones(inputs.values, dtype=torch.bool, device="cpu").numpy()
    )
    reachable = graph.by_state(tape.give).sum(3) > 0
    potential = torch.where(reachable, tape.potential.reshape(adjoint.shape), 0.0)
    gradient = shift.new_zeros(len(shift), inputs.values)
    masses, shifts = graph.rows_by_layer(tape.log_mass), graph.rows_by_layer(shift)
    for layer, links in enumerate(every[:-1]):
        row, successor, position = (uploaded(field, shift.device) for field in links)
        unit, pull, force = (
            t[:, layer + 1].index_select(1, successor) for t in (log_unit, adjoint, potential)
        )
        reach = (masses[layer].index_select(1, row) - unit).clamp_max(700).exp()
        gradient = gradient.index_add(
            1, position, -reach * pull - force * shifts[layer].index_select(1, row)
        )
    return gradient


def _bound_gradients(
    inputs: Backward, graph: Graph, tape: Tape, direct: Tensor, traded: Tensor, shift: Tensor
) -> list[Tensor]:
    """`direct` is an entry's seed less its successor's pull; `traded` is that times compliance."""
    rows, share = graph.rows, tape.log_share.exp()
    free_share, spread = free_totals(rows, share, tape.compliance)
    multiplier = (rows.total(traded) - free_share * shift) * spread
    value = direct / share - tape.force * rows.each(shift) - rows.each(multiplier)
    value = torch.where(tape.side != 0, value, 0.0)
    # A pinned row's shares are its bounds, normalised.
    value = value - rows.each(torch.where(spread == 0, rows.total(share * value), 0.0))
    held = (torch.where(tape.side == side, value, 0.0) for side in (AT_LOWER, AT_UPPER))
    return [summed(part, graph.position, inputs.values) for part in held]


def _regularizer_gradients(
    inputs: Backward, graph: Graph, log_q: Tensor, shift: Tensor
) -> tuple[Tensor, Tensor]:
    """Of the weights, and of the ln centre's points. Both act as costs."""
    powers, live = inputs.objective.powers, log_q > -math.inf
    slopes, of_center = [unit_price(power, log_q)[0] for power in powers], shift
    if inputs.log_center is not None:
        log_center = graph.of_points(inputs.log_center)
        slopes = [
            s - unit_price(power, log_center)[0] for s, power in zip(slopes, powers, strict=True)
        ]
        weights = weights_of_points(inputs.weights, inputs.places)
        weights = weights if inputs.places is None else graph.of_points(weights)
        of_center = torch.where(live, shift * price_at(weights, powers, log_center)[1], 0.0)
    of_weights = torch.stack([torch.where(live, shift * slope, 0.0) for slope in slopes], 2)
    if inputs.places is None:
        return of_weights.sum(1), of_center
    places = graph.of_points(inputs.places[None]).flatten()
    return summed(of_weights.flatten(1), places, inputs.weights.shape[1]), of_center


def backward(inputs: Backward, choice: Choice) -> tuple[list[Tensor], Tensor]:
    """The gradients, and a verdict on each member's."""
    tape, boxed = read_tape(inputs), inputs.objective.boxed
    live = (tape.compliance > 0) | (tape.side != 0)
    used = live.reshape(-1, inputs.values) if boxed else tape.share > 0
    graph = graph_of(inputs.pattern, boxed, used)
    blocks, iterates = choice(graph.shape, sum(len(links.row) for links in graph.layers))
    gradients, stalled = _gradients(inputs, graph, tape, live, iterates)
    if iterates and blocks and stalled.any():
        gradients, stalled = _gradients(inputs, graph, tape, live, False)
    return gradients, torch.where(stalled, UNSOLVED, TRUSTED)


def _gradients(
    inputs: Backward, graph: Graph, tape: Tape, live: Tensor, iterates: bool
) -> tuple[list[Tensor], Tensor]:
    _, boxed, per_row, points = inputs.objective
    log_mass = torch.where(tape.give > 0, tape.log_mass, -math.inf)
    log_unit = graph.by_state(log_mass).logsumexp(3).nan_to_num(neginf=0.0)
    tape = tape._replace(log_mass=log_mass)
    lower = upper = log_mass[:, :0]
    if boxed:
        tape = tape._replace(
            log_share=graph.of_points(torch.where(live, tape.log_share, -math.inf)),
            compliance=graph.of_points(tape.compliance),
            force=graph.of_points(tape.force),
            side=graph.of_points(tape.side),
        )
        rows, compliance = graph.rows, tape.compliance
        log_q, ones = rows.each(log_mass) + tape.log_share, torch.ones_like(log_mass)
        system = box_system(graph, log_mass, tape.give, log_unit, tape.log_share, compliance, ones)
        seed = _seeds(inputs, graph, log_q)
        response = torch.cat([matrix.values for matrix in system.response], 1)
        soft = torch.cat([matrix.values for matrix in system.soft], 1)
        free_share, spread = free_totals(rows, tape.log_share.exp(), compliance)
        gain = torch.where(compliance > 0, compliance * rows.each(free_share * spread), 1.0)
        traded = compliance * seed
        adjoint, of_rows, stalled = _solve_adjoint(
            system,
            iterates,
            tape.give * rows.total(gain * seed),
            traded - soft * rows.each(rows.total(traded)),
        )
        direct = seed - torch.exp(log_q - graph.of_targets(log_unit)) * graph.of_targets(adjoint)
        traded = compliance * direct
        shift = response * rows.each(of_rows) + traded - soft * rows.each(rows.total(traded))
        lower, upper = _bound_gradients(inputs, graph, tape, direct, traded, of_rows)
    else:
        shares = graph.once_each(lambda links: tape.share.index_select(1, links.position))
        kernel, log_q = graph.matrices(shares, len(log_mass)), log_mass
        if iterates and log_unit.amin() > math.log(LEAST_UNDIVIDED_MASS):
            system = undivided_system(graph, tape.give * log_mass.exp(), kernel)
            log_unit = torch.zeros_like(log_unit)
        else:
            system = known_system(graph, log_mass, tape.give, log_unit, kernel)
        adjoint, shift, stalled = _solve_adjoint(
            system, iterates, tape.give * _seeds(inputs, graph, log_q), lower
        )
        of_rows = shift
        if inputs.wanted.lower:
            lower = _kernel_gradient(inputs, graph, tape, log_unit, adjoint, shift)

    def on_points(values: Tensor) -> Tensor:
        return summed(values, graph.point, points) if boxed else values

    of_weights = of_center = shift
    if inputs.wanted.weights or inputs.wanted.log_center:
        of_weights, of_center = _regularizer_gradients(inputs, graph, log_q, shift)
    of_start = -adjoint[:, 0] * torch.exp(-log_unit[:, 0])
    gradients = (
        lower,
        upper,
        of_start,
        -(of_rows if per_row else on_points(shift)),
        of_weights,
        on_points(of_center),
    )
    sizes = inputs.gradient_sizes()
    wanted = [gradient[:, :size] for gradient, size in zip(gradients, sizes, strict=True)]
    return wanted, stalled
