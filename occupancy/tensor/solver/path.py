"""Where Newton's method starts, in the order of `compiled/solver/path.py`."""

import math

import torch
from torch import Tensor

from occupancy.structure.batch import Answer, Batch
from occupancy.structure.constants import (
    DIRECT_ENTROPY_RANGE,
    NOT_CONVERGED,
    SOLVED,
    TRUSTED_BULK,
)
from occupancy.tensor.solver.flows import residual_of
from occupancy.tensor.solver.graph import any_in_member, graph_of_batch, largest
from occupancy.tensor.solver.krylov import Choice
from occupancy.tensor.solver.load import Loaded, Settings, attainable, load
from occupancy.tensor.solver.newton import Outcome, Point, choose, mean_ahead, newton
from occupancy.tensor.solver.rows import free_totals
from occupancy.tensor.solver.tape import is_steep, record_tape

_LEAST_ROOM = 1e-6
_LONGEST_PATH = 100  # Newton steps; past them, the host is the quicker way to an answer


def _centre(loaded: Loaded) -> Tensor:
    graph, (_, width, actions) = loaded.graph, loaded.graph.shape
    even = 1 / graph.by_state(loaded.live_rows).sum((2, 3), dtype=torch.float64)
    shares = [bounds.share for bounds in loaded.layers]
    if graph.boxed:
        box = loaded.box
        shares = graph.by_layer(torch.where(graph.rows.each(box.pinned), box.share, box.upper))
    reach = [loaded.source.clamp(1e-300, 1)]
    matrices = graph.matrices(shares, len(even)) if graph.boxed else loaded.kernel
    for links, matrix in zip(graph.layers[:-1], matrices, strict=False):
        senders = reach[-1][..., None].expand(-1, -1, actions).flatten(1)
        sent = senders.gather(1, links.row.expand(len(even), -1)) * matrix.values
        total = matrix.spread(senders.flatten()).reshape(-1, width)
        # A sender's actions share its mass, so the sum over all of them overstates what arrives.
        most = largest(sent, links.successor, width)
        reach.append(torch.maximum(total / actions, most).clamp(1e-300, 1))
    return graph.of_rows(torch.minimum(even[..., None], torch.stack(reach, 1)).log())


def _follow_path(loaded: Loaded, settings: Settings, running: Tensor) -> Outcome:
    anchor = at_reached = at_before = _centre(loaded)
    total = loaded.weights.sum(-1)
    least = torch.where(loaded.live_points, total, math.inf).amin(1)
    most = torch.where(loaded.live_points, total, 0.0).amax(1)
    cost_range = loaded.cost_range.clamp_min(1)
    scale = (least / most / cost_range).clamp_max(0.25)
    reached = before = iterations = torch.zeros_like(scale)
    growth, final = reached + 4, None
    for _ in range(_LONGEST_PATH):
        factor = torch.minimum(1 / scale, cost_range)[:, None]
        boost = torch.maximum((least / scale)[:, None] / total, factor)
        raised = loaded._replace(weights=loaded.weights * boost[..., None])
        outcome = newton(raised, settings, anchor, running)
        advanced, iterations = outcome.solved, iterations + outcome.iterations
        outcome = outcome._replace(solved=advanced & (scale == 1))
        final = outcome if final is None else choose(running, outcome, final)
        running = running & ~outcome.solved & advanced & (iterations < _LONGEST_PATH)
        if not running.any():
            break
        at_before, at_reached = at_reached, outcome.point.rows.log_mass
        before, reached = reached, scale
        growth = torch.where(outcome.iterations <= 6, (growth * growth).clamp_max(16), growth)
        scale = (reached * growth).clamp_max(1)
        if settings.steepness == 0:
            reach = (scale - reached) / (reached - before)
        else:
            reach = torch.log(scale / reached) / torch.log(reached / before)
        reach = torch.where(before > 0, reach, 0.0)[:, None]
        anchor = (at_reached + reach * (at_reached - at_before)).clamp_max(0)
    assert final is not None
    return final._replace(iterations=iterations)


def _is_optimal(loaded: Loaded, settings: Settings, point: Point) -> Tensor:
    """The bound of `compiled/solver/certify.py`."""
    graph, rows, bulk = loaded.graph, point.rows, point.travel + point.potential.abs()
    cost = graph.rows.total(rows.share * loaded.cost.abs()) if graph.boxed else loaded.cost.abs()
    size = (
        graph.of_rows(bulk)
        + mean_ahead(loaded, rows, bulk)
        + cost
        + point.origin.anchor_level.abs()
    )
    trusted = size <= TRUSTED_BULK * settings.tolerance * (rows.stiffness + rows.level.abs())
    if graph.boxed:  # free entries that share so little are known to few digits
        room = free_totals(graph.rows, rows.share, rows.compliance)[0]
        trusted = trusted & ((room == 0) | (room > _LEAST_ROOM))
    return ~any_in_member(loaded.live_rows & ~trusted)


def _merged(outcome: Outcome, mask: Tensor, again: Outcome) -> Outcome:
    return choose(mask, again._replace(iterations=again.iterations + outcome.iterations), outcome)


def _attempts(
    batch: Batch, loaded: Loaded, settings: Settings, valid: Tensor
) -> tuple[Outcome, Tensor]:
    """The outcome, and the members that gave up a warm start."""
    graph, centre = loaded.graph, _centre(loaded)
    direct = valid & ((loaded.cost_range <= DIRECT_ENTROPY_RANGE) | (settings.steepness > 0))
    anchor, warm = centre, torch.zeros_like(valid)
    if batch.log_guess is not None:
        guess = torch.where(loaded.live_points, graph.of_points(batch.log_guess), -math.inf)
        guess = graph.rows.log_total(guess) if graph.boxed else guess
        warm = valid & ~any_in_member(loaded.live_rows & ~guess.isfinite())
        anchor = choose(warm, guess, anchor)
    outcome = newton(loaded, settings, anchor, warm | direct)
    fell_back = warm & ~outcome.solved
    is_done = outcome.solved & _is_optimal(loaded, settings, outcome.point)
    if not (valid & ~is_done).any():
        return outcome, fell_back
    if (mask := fell_back & direct).any():
        outcome = _merged(outcome, mask, newton(loaded, settings, centre, mask))
    if (mask := valid & ~outcome.solved & ~direct).any():
        outcome = _merged(outcome, mask, _follow_path(loaded, settings, mask))
    if (mask := outcome.solved & ~_is_optimal(loaded, settings, outcome.point)).any():
        again = newton(loaded, settings, outcome.point.rows.log_mass, mask)
        again = again._replace(solved=again.solved & _is_optimal(loaded, settings, again.point))
        outcome = _merged(outcome, mask, again)
    return outcome, fell_back


def solve(batch: Batch, choice: Choice, taped: bool, least_tape: int) -> tuple[Answer, Tensor]:
    """The answer, and the members whose prices are too steep for this backward pass."""
    powers, boxed, _, points = batch.objective
    graph = graph_of_batch(batch)
    loaded, status = load(batch, graph)
    solvers = choice(graph.shape, sum(len(links.row) for links in graph.layers))
    settings = Settings(powers, attainable(batch.tolerance, powers), *solvers)
    valid = status == SOLVED
    if boxed and not all(len(links.row) for links in graph.layers):  # then no member is valid
        nothing = batch.cost.new_full((len(status), points), math.nan)
        none = torch.zeros_like(loaded.cost_range)
        report = torch.stack([status.double(), none, none + math.inf, none], 1)
        tape = record_tape(batch, None, taped, least_tape)
        return Answer(nothing, nothing.clone(), report, tape), valid
    outcome, fell_back = _attempts(batch, loaded, settings, valid)

    rows, flows = outcome.point.rows, outcome.point.flows
    log_mass = rows.log_mass + graph.of_rows(flows.ratio.log())
    log_q = graph.rows.each(log_mass) + rows.log_share if boxed else log_mass
    log_q = torch.where(loaded.live_points, log_q, -math.inf)
    if boxed:
        log_q = log_q.new_full((len(log_q), points), -math.inf).index_copy(1, graph.point, log_q)
    log_q = torch.where(outcome.solved[:, None], log_q, math.nan)
    status = torch.where(valid & ~outcome.solved, NOT_CONVERGED, status)
    residual = torch.where(valid, residual_of(flows)[0], math.inf)
    report = torch.stack([status.double(), outcome.iterations, residual, fell_back.double()], 1)
    tape = record_tape(batch, (loaded, settings, outcome), taped, least_tape)
    too_steep = outcome.solved & is_steep(loaded, outcome.point)
    return Answer(log_q.exp(), log_q, report, tape), too_steep
