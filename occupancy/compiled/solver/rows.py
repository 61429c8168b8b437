"""A row's best response to the potentials: its mass and its shares, bounds included."""

import math

import numpy as np

from occupancy.compiled.jit import inlined, step
from occupancy.compiled.lanes import LANES
from occupancy.compiled.solver.barrier import SLOT, deepen, lay_out, solve_bench, take_back
from occupancy.compiled.solver.regularizer import demand_at
from occupancy.compiled.solver.shares import linearise, split_mass
from occupancy.compiled.views import owned
from occupancy.structure.constants import MAX_LOG_MASS
from occupancy.structure.records import Array, Solver, Traits


@step
def search_mass(traits: Traits, row: Array, entries: Array, weights: Array, powers: Array) -> bool:
    """Bracketed Newton on ln mass, with the shares solved exactly at each point."""
    if traits.barrier:
        row.log_mass = math.log(row.mass)
    low, high = -math.inf, math.inf
    for _ in range(100):
        if not row.pinned:
            split_mass(traits, row, entries, weights, powers)
        if traits.bounded and not row.level > 0.0:
            return False
        stationary = linearise(traits, row, entries, weights, powers)
        excess = (row.level - stationary) / row.stiffness
        noise = 1e-13 + 4e-15 * (abs(row.log_mass) + abs(stationary) / row.stiffness)
        if abs(excess) <= noise or high - low <= noise:
            return True
        if row.even:
            for entry in entries:
                entry.price += entry.weight * excess
            row.log_mass -= excess
            return row.log_mass < MAX_LOG_MASS
        if excess > 0.0:
            high = row.log_mass
        else:
            low = row.log_mass
        if traits.steepness > 0.0:  # exact if the level is a power of the mass
            excess = math.log1p(max(traits.steepness * excess, -0.99)) / traits.steepness
        row.log_mass -= excess
        if not low < row.log_mass < high:
            row.log_mass = 0.5 * (low + high)
        if not row.log_mass < MAX_LOG_MASS:
            return False
        row.mass = math.exp(row.log_mass)
    return False


@inlined
def respond_known(traits: Traits, row: Array, weights: Array, powers: Array) -> bool:
    """`respond` for a row whose shares are known."""
    if traits.barrier:
        row.mass, row.stiffness = row.weight / row.level, row.level
        return row.level > 0.0
    if traits.steepness == 0.0:
        row.log_mass, row.stiffness = -row.level / row.weight, row.weight
    else:
        row.log_mass, row.stiffness = demand_at(weights[row.slot], powers, row.level)
    return row.log_mass < MAX_LOG_MASS


@inlined
def log_mass_of(traits: Traits, row: Array) -> float:
    return math.log(row.mass) if traits.barrier else row.log_mass


@step
def respond(solver: Solver, rows: Array, hold_mass: bool, accuracy: float) -> bool:
    """Minimise the Lagrangian over these rows of a box, to this relative accuracy or better.

    False if one has no minimum. With `hold_mass` only the shares move.
    """
    traits, entries, bench = solver.traits, solver.flow.entries, solver.bench
    weights, powers, taken = solver.weights, solver.powers, 0
    while taken < rows.size:
        count = depth = 0
        while count < LANES and taken < rows.size:
            row, taken = rows[taken], taken + 1
            if row.pinned and (traits.barrier or hold_mass):
                if not (hold_mass or respond_known(traits, row, weights, powers)):
                    return False
                continue
            bench[0, SLOT, count] = row.slot
            if traits.bounded:
                depth = deepen(bench, depth, owned(entries, row).size)
                lay_out(traits, row, entries, weights, bench, count)
            count += 1
        solved = 0
        if depth:
            solved = solve_bench(traits, bench, depth, count, powers, hold_mass, accuracy)
        for lane in range(count):
            row = solver.flow.rows[np.uint64(bench[0, SLOT, lane])]
            if solved >> lane & 1:
                take_back(traits, row, entries, bench, lane)
            elif hold_mass:
                split_mass(traits, row, owned(entries, row), weights, powers)
                if traits.barrier:
                    linearise(traits, row, owned(entries, row), weights, powers)
            elif not search_mass(traits, row, owned(entries, row), weights, powers):
                return False
    return True
