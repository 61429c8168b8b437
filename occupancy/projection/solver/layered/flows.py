"""The flow imbalance of each state: the gradient of the dual function."""

import math

from occupancy._base.jit import Array, inlined, step
from occupancy._base.on_demand import on_demand
from occupancy._base.views import onward, owned
from occupancy.projection.solver.constants import (
    LEAST_LOG_OUTFLOW,
    LOG_NOISE,
    MAX_LOG_MASS_RATIO,
    MAX_LOG_PRICE_RATIO,
)
from occupancy.projection.solver.layered.records import Flow, Traits
from occupancy.projection.solver.layered.repeats import NOWHERE, is_held, is_long

_LEAST_PLAIN_LOG_MASS = -230.0  # while every state has more, flows need no units of their own
_BARRIER_LIMIT = math.exp(MAX_LOG_PRICE_RATIO)
INFLOW, FEASIBLE = range(2)


@step
def _needs_scales(states: Array) -> bool:
    """A move has left each state's largest ln mass in `log_surplus`."""
    needed = False
    for state in states:
        state.log_scale = 0.0
        needed |= state.first < state.last and state.log_surplus < _LEAST_PLAIN_LOG_MASS
    return needed


@on_demand
def _choose_scales(traits: Traits, flow: Flow) -> None:
    """Give each state a unit of its own size, so that no flow that matters underflows."""
    states, width = flow.states, traits.width
    for state in states:  # until its turn, `log_scale` is its largest flow in
        state.log_scale = math.log(state.source) if state.source > 0.0 else -math.inf
    for number in range(traits.horizon * width):
        state, ahead = states[number], onward(states, (number // width + 1) * width)
        heaviest, arriving = state.log_surplus, state.log_scale
        state.log_surplus, state.log_scale = arriving - heaviest, max(arriving, heaviest)
        floor = max(heaviest - state.log_scale, LEAST_LOG_OUTFLOW)
        for row in owned(flow.rows, state):
            row.flow = math.exp((row.log_mass - heaviest) + floor)
            for link in range(row.first, row.last):
                target = ahead[flow.successor[link]]
                if traits.boxed:
                    log_flow = row.log_mass + flow.entries[link].log_share
                    target.log_scale = max(target.log_scale, log_flow)
                elif row.log_mass > target.log_scale:
                    log_flow = row.log_mass + math.log(flow.share[link])
                    target.log_scale = max(target.log_scale, log_flow)


@inlined
def secant_of(ratio: float, steepness: float) -> float:
    """The secant's slope over the tangent's, from a state's outflow to its feasible mass."""
    if steepness == 1.0 or ratio == 1.0:
        return ratio
    if steepness == 0.0:
        return (ratio - 1.0) / math.log(ratio)
    return (1.0 - ratio) * steepness / math.expm1(-steepness * math.log(ratio))


@inlined
def tolerance_at(traits: Traits, state: Array) -> float:
    return traits.tolerance + LOG_NOISE * abs(state.log_scale)


@inlined
def _gap(state: Array, ratio: float, scaled: bool) -> float:
    """How far a state's outflow is from its feasible mass: about |ln ratio|."""
    if not scaled:
        return abs(ratio - 1.0)
    return (
        abs(state.log_surplus)
        if abs(state.log_surplus) > -LEAST_LOG_OUTFLOW
        else abs(math.log(ratio))
    )


@inlined
def scaled_arrival(log_mass: float, share: float, log_unit: float) -> float:
    """A link's flow in its successor's unit. The cap only keeps a subnormal share finite."""
    return share * math.exp(min(log_mass - log_unit, 709.0))


@inlined
def _set_ratio(
    traits: Traits, state: Array, inflow: float, feasible: float, limit: float, scaled: bool
) -> tuple[float, float]:
    """Set a state's ratio from its flows. Returns its gap, and that again if it is intolerable."""
    ratio = feasible / state.outflow
    gap = _gap(state, ratio, scaled)
    state.inflow, state.ratio = inflow, min(max(ratio, 1.0 / limit), limit)
    state.secant = secant_of(state.ratio, traits.steepness)
    shown = gap if gap < limit else limit
    return shown, 0.0 if gap <= tolerance_at(traits, state) else shown


@inlined
def add_outflow(traits: Traits, state: Array, rows: Array, scaled: bool) -> None:
    outflow = 0.0
    for slot in range(state.first, state.last):
        row = rows[slot]
        if not scaled:
            row.flow = row.mass if traits.barrier else math.exp(row.log_mass)
        outflow += row.flow
    state.outflow = outflow


@on_demand
def _balance_box(
    traits: Traits,
    states: Array,
    rows: Array,
    entries: Array,
    arrived: Array,
    limit: float,
    scaled: bool,
) -> tuple[float, float]:
    worst = excess = 0.0
    for number, state in enumerate(states):
        if state.first == state.last:
            continue
        add_outflow(traits, state, rows, scaled)
        gap, over = _set_ratio(
            traits, state, arrived[number, INFLOW], arrived[number, FEASIBLE], limit, scaled
        )
        worst, excess, ratio = max(worst, gap), max(excess, over), state.ratio
        for row in owned(rows, state):
            mass = row.flow
            for entry in owned(entries, row):
                sent, target = mass * entry.share, entry.target
                if scaled:
                    sent = math.exp(row.log_mass + entry.log_share - states[target].log_scale)
                entry.flow = sent
                arrived[target, INFLOW] += sent
                arrived[target, FEASIBLE] += ratio * sent
    return worst, excess


@on_demand
def _balance_known(traits: Traits, flow: Flow, limit: float, scaled: bool) -> tuple[float, float]:
    states, rows, successor, share = flow.states, flow.rows, flow.successor, flow.share
    width, worst, excess = traits.width, 0.0, 0.0
    for layer in range(traits.horizon):
        ahead = onward(states, (layer + 1) * width)
        arrived = onward(flow.arrived, (layer + 1) * width)
        held, held_place, owed, owed_feasible = rows[0], NOWHERE, 0.0, 0.0
        for number in range(layer * width, (layer + 1) * width):
            state, (inflow, feasible) = states[number], flow.arrived[number]
            if state.first == state.last:
                continue
            if scaled:  # or else the move has added it up
                add_outflow(traits, state, rows, scaled)
            gap, over = _set_ratio(traits, state, inflow, feasible, limit, scaled)
            worst, excess, ratio = max(worst, gap), max(excess, over), state.ratio
            for slot in range(state.first, state.last):
                row = rows[slot]
                mass, log_mass = row.flow, row.log_mass
                if is_long(row) and not scaled and is_held(row.first, held_place):
                    held, held_place = row, row.first
                    owed, owed_feasible = owed + mass, owed_feasible + ratio * mass
                    continue
                for link in range(row.first, row.last):
                    j = successor[link]
                    sent = mass * share[link]
                    if scaled:
                        sent = scaled_arrival(log_mass, share[link], ahead[j].log_scale)
                    arrived[j, INFLOW] += sent
                    arrived[j, FEASIBLE] += ratio * sent
        for link in range(held.first, held.first if held_place == NOWHERE else held.last):
            arrived[successor[link], INFLOW] += owed * share[link]
            arrived[successor[link], FEASIBLE] += owed_feasible * share[link]
    return worst, excess


@step
def balance(traits: Traits, flow: Flow) -> tuple[float, bool]:
    """Add up the flows. Returns the worst gap, of the intolerable if any, and whether none is."""
    states, arrived = flow.states, flow.arrived
    limit, scaled = _BARRIER_LIMIT, False
    if not traits.barrier:
        limit = math.exp(min(MAX_LOG_PRICE_RATIO / traits.steepness, MAX_LOG_MASS_RATIO))
        scaled = _needs_scales(states)
    if scaled:
        _choose_scales(traits, flow)
    for number, state in enumerate(states):
        source = state.source
        if scaled and source > 0.0:
            source = math.exp(math.log(source) - state.log_scale)
        arrived[number, INFLOW] = arrived[number, FEASIBLE] = source
    if traits.boxed:
        worst, excess = _balance_box(
            traits, states, flow.rows, flow.entries, arrived, limit, scaled
        )
    else:
        worst, excess = _balance_known(traits, flow, limit, scaled)
    return excess or worst, excess == 0.0


@inlined
def imbalance(state: Array) -> float:
    """Inflow less outflow, unless that is a huge logarithm's rounding, which no step mends."""
    noise = 0.02 * LOG_NOISE * abs(state.log_scale)
    if state.first == state.last or (
        noise > 0.0 and _gap(state, state.inflow / state.outflow, True) < noise
    ):
        return 0.0
    return state.inflow - state.outflow


@inlined
def _is_open(traits: Traits, state: Array) -> bool:
    tolerance = min(0.25 * tolerance_at(traits, state), 0.5)
    return state.first < state.last and abs(imbalance(state)) > tolerance * state.outflow


@step
def slope_unit(traits: Traits, states: Array) -> float:
    """The log scale of the largest state that is out of balance."""
    unit = -math.inf
    for state in states:
        if _is_open(traits, state):
            unit = max(unit, state.log_scale)
    return unit


@step
def slope(traits: Traits, states: Array, direction: Array, unit: float) -> float:
    """The dual's derivative along a direction, over exp(unit).

    Balanced states are left out: their rounding errors would drown much smaller states.
    """
    total = 0.0
    for number, state in enumerate(states):
        if _is_open(traits, state):
            excess = state.log_scale - unit
            scale = 1.0 if excess == 0.0 else math.exp(min(excess, 300.0))
            total += scale * (state.inflow - state.outflow) * direction[number]
    return total
