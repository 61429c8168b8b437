"""Newton's method on the dual. Each pass tries one point for every unfinished member."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from occupancy.structure.constants import (
    DAMPING_FACTOR,
    ENOUGH,
    LOOSEST_FORCING,
    MAX_DAMPING,
    MAX_ITERATIONS,
    MAX_TRIALS,
    OVERSHOOT,
    RETREAT,
    RETREAT_OUTSIDE,
    UNDAMPED_STEPS,
)
from occupancy.tensor.solver.blocks import solve_by_blocks
from occupancy.tensor.solver.flows import (
    Flows,
    balance,
    balance_in_range,
    residual_of,
    secant_of,
    slope,
    slope_unit,
)
from occupancy.tensor.solver.graph import per_member
from occupancy.tensor.solver.krylov import MOST_PRODUCTS, Iterated, iterate
from occupancy.tensor.solver.load import Loaded, Settings
from occupancy.tensor.solver.matrix import gather_all
from occupancy.tensor.solver.pace import News, Pace
from occupancy.tensor.solver.rows import Rows, linearise, respond, whole_box
from occupancy.tensor.solver.start import Origin, start
from occupancy.tensor.solver.sweeps import Sweeps
from occupancy.tensor.solver.system import System, box_system, known_system, lack, undivided_system

Record = TypeVar("Record")
_MAX_PASSES = 2 * MAX_ITERATIONS  # past this, the host is the quicker way to an answer


class Point(NamedTuple):
    """Where each member stands."""

    rows: Rows
    flows: Flows
    potential: Tensor
    travel: Tensor
    origin: Origin


class Outcome(NamedTuple):
    point: Point
    solved: Tensor
    iterations: Tensor


def _map_fields(function: Callable[..., Tensor], record: Record, *others: Record) -> Record:
    """Apply a function to the corresponding tensors of nested named tuples."""
    if isinstance(record, Tensor):
        return function(record, *others)  # type: ignore[return-value]
    records: Any = (record, *others)
    return type(record)(*(_map_fields(function, *parts) for parts in zip(*records, strict=True)))


def choose(mask: Tensor, chosen: Record, otherwise: Record) -> Record:
    """`torch.where` over members, for whole records."""
    if mask.is_cpu and mask.all():
        return chosen
    return _map_fields(lambda a, b: torch.where(per_member(mask, a), a, b), chosen, otherwise)


def mean_ahead(loaded: Loaded, rows: Rows, values: Tensor) -> Tensor:
    """Each row's mean of the next layer's `values`, under its shares."""
    graph = loaded.graph
    if graph.boxed:
        return graph.rows.total(rows.share * graph.of_targets(values))
    return gather_all(loaded.kernel, values)


def _divided_system(loaded: Loaded, settings: Settings, point: Point, damping: Tensor) -> System:
    graph, rows, flows = loaded.graph, point.rows, point.flows
    secant = graph.of_rows(secant_of(flows, settings.steepness))
    masses = (
        torch.where(loaded.live_rows, rows.log_mass, -math.inf),
        torch.where(loaded.live_rows, secant / rows.stiffness, 0.0),
        flows.log_scale + torch.maximum(flows.inflow, flows.outflow).log(),
    )
    if not graph.boxed:
        return known_system(graph, *masses, loaded.kernel)
    extra = graph.of_targets(lack(flows.inflow, flows.outflow)) * damping[:, None]
    extra = extra / linearise(whole_box(loaded), settings, rows)[2]
    extra = torch.where(loaded.live & ~graph.rows.each(loaded.box.pinned), extra, 0.0)
    return box_system(graph, *masses, rows.log_share, rows.compliance, secant, extra)


def _direction(
    loaded: Loaded, settings: Settings, pace: Pace, point: Point, damping: Tensor, wanted: Tensor
) -> Iterated:
    graph, rows, flows = loaded.graph, point.rows, point.flows
    right_side = (flows.inflow - flows.outflow) / torch.maximum(flows.inflow, flows.outflow)
    if pace.iterates:
        if pace.in_range:
            secant, unit = secant_of(flows, settings.steepness), flows.log_scale.exp()
            give = graph.by_state(rows.log_mass.exp() * loaded.live_rows / rows.stiffness)
            system = undivided_system(graph, give * secant[..., None], loaded.kernel)
        else:
            system = _divided_system(loaded, settings, point, damping)
            unit = torch.ones_like(right_side)
        forcing = residual_of(flows)[0].clamp_max(LOOSEST_FORCING)
        enough = torch.where(wanted, torch.full_like(forcing, ENOUGH), math.inf)
        goal = (flows.tolerance * unit, forcing, enough)
        found = iterate(Sweeps(system, False), right_side * unit, *goal, pace.products, pace.looks)
        if not (pace.looks and settings.blocks and (found.is_short & wanted).any()):
            return found
    step = solve_by_blocks(_divided_system(loaded, settings, point, damping), False, right_side)
    return Iterated(step, torch.zeros_like(wanted), torch.zeros_like(damping))


def _products_wanted(settings: Settings, flows: Flows, effort: Tensor) -> Tensor:
    """For the next direction, if the iteration goes on at its last rate."""
    residual = residual_of(flows)[0]
    fall = torch.maximum(residual, 0.1 * ENOUGH * settings.tolerance / residual)
    return -effort * fall.clamp_max(LOOSEST_FORCING).log()


class _Trial(NamedTuple):
    """A point, and for each member what became of it."""

    point: Point
    inside: Tensor
    out_of_range: Tensor
    turns: Tensor


def _work_out(
    loaded: Loaded, settings: Settings, pace: Pace, point: Point, wanted: Tensor
) -> _Trial:
    """Work out the rows and flows of a point whose prices have moved."""
    rows, inside, turns = respond(loaded, settings, point.rows, wanted, pace.turns)
    if pace.in_range:
        flows, is_light = balance_in_range(loaded, settings, rows)
    else:
        flows, is_light = balance(loaded, settings, rows), torch.zeros_like(wanted)
    inside = inside & wanted
    point = point._replace(rows=rows, flows=flows)
    return _Trial(point, inside & ~is_light, inside & is_light, turns)


def _moved(loaded: Loaded, point: Point, step: Tensor) -> Point:
    graph, rows = loaded.graph, point.rows
    level = graph.by_state(rows.level) + (
        graph.by_state(mean_ahead(loaded, rows, step)) - step[..., None]
    )
    rows = rows._replace(level=level.flatten(1))
    if graph.boxed:
        rows = rows._replace(
            price=rows.price + torch.where(loaded.live, graph.of_targets(step), 0.0)
        )
    return Point(rows, point.flows, point.potential + step, point.travel + step.abs(), point.origin)


def _next_damping(damping: Tensor, length: Tensor) -> Tensor:
    less = torch.where(damping > 0.2, damping / DAMPING_FACTOR, 0.0)
    more = (damping * DAMPING_FACTOR).clamp(1, MAX_DAMPING)
    short = (length < 0.2) | ((length < 0.4) & (damping > 0))
    return torch.where(length == 1, less, torch.where(short, more, damping))


def _begin(
    loaded: Loaded, settings: Settings, pace: Pace, anchor: Tensor, wanted: Tensor
) -> tuple[Point, Tensor, Tensor]:
    """The first point, the members that it solves, and those that go on from it."""
    rows, potential, travel, origin = start(loaded, settings, anchor)
    unfinished = Point(rows, Flows(*[potential] * len(Flows._fields)), potential, travel, origin)
    none = torch.zeros_like(wanted)
    while True:
        point, inside, out_of_range, turns = _work_out(loaded, settings, pace, unfinished, wanted)
        solved = inside & residual_of(point.flows)[1]
        running = inside & ~solved
        news = News(running, running, out_of_range, turns, products=none, stalled=none)
        if not pace.wait(news):
            return point, solved, running


def newton(loaded: Loaded, settings: Settings, anchor: Tensor, wanted: Tensor) -> Outcome:
    """Solve the `wanted` members from a guess of each row's ln mass."""
    pace = Pace(loaded, settings)
    point, solved, running = _begin(loaded, settings, pace, anchor, wanted)
    iterations = trials = damping = undamped_until = effort = torch.zeros_like(loaded.cost_range)
    length, step, fresh = iterations + 1, torch.zeros_like(point.potential), running
    for _ in range(_MAX_PASSES):
        if not pace.is_running:
            break
        stalled = out_of_range = torch.zeros_like(wanted)
        if pace.is_fresh:
            pace.begin_step()
            found = _direction(loaded, settings, pace, point, damping, fresh)
            step, effort = choose(fresh, found.solution, step), choose(fresh, found.effort, effort)
            stalled = fresh & found.is_short & (pace.products == MOST_PRODUCTS)
        unit = slope_unit(point.flows)
        first_slope = slope(point.flows, step, unit)
        searching, turns = running, torch.zeros_like(length)
        for _ in range(pace.trials):
            moved = _moved(loaded, point, per_member(length, step) * step)
            trial = _work_out(loaded, settings, pace, moved, searching)
            converged = residual_of(trial.point.flows)[1]
            gentle = slope(trial.point.flows, step, unit) >= -OVERSHOOT * first_slope
            accepted = trial.inside & (converged | gentle | (first_slope <= 0))
            # A point that was not worked out in full is tried again after the wait.
            rejected = searching & ~accepted & ~trial.out_of_range & (trial.turns <= pace.turns)
            out_of_range, turns = out_of_range | trial.out_of_range, turns.maximum(trial.turns)

            point = choose(accepted, trial.point, point)
            is_late = iterations + 1 >= undamped_until + UNDAMPED_STEPS
            is_futile = accepted & is_late & (damping == MAX_DAMPING) & (length < 0.2)
            undamped_until = torch.where(is_futile, iterations + 1 + UNDAMPED_STEPS, undamped_until)
            damping = torch.where(accepted, _next_damping(damping, length), damping)
            damping = damping * (iterations >= undamped_until)
            shorter = torch.where(trial.inside, RETREAT * length, RETREAT_OUTSIDE * length)
            length = torch.where(accepted, 1.0, torch.where(rejected, shorter, length))
            trials = torch.where(accepted, 0.0, trials + rejected)
            iterations, solved = iterations + accepted, solved | (accepted & converged)
            fresh = torch.where(searching, accepted, fresh)
            running = running & ~solved & (iterations < MAX_ITERATIONS) & (trials < MAX_TRIALS)
            searching = rejected & running
        fresh = fresh & running
        products = torch.where(running, _products_wanted(settings, point.flows, effort), 0.0)
        products = products.nan_to_num(0.0, MOST_PRODUCTS)
        pace.wait(News(running, fresh, out_of_range, turns, products, stalled))
    return Outcome(point, solved, iterations)
