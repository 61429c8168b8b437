"""A box's rows on their own, for a solver that moves the prices from outside."""

from occupancy.compiled.jit import lean_entry_point
from occupancy.compiled.solver.objective import describe, finish_rows
from occupancy.compiled.solver.rows import search_mass
from occupancy.compiled.views import owned
from occupancy.structure.records import Array, Problem


@lean_entry_point
def respond_to_prices(rows: Array, entries: Array, weights: Array, powers: Array) -> bool:
    """From the entries' prices, any feasible shares and a guess of each row's ln mass.

    False if some row has no minimum.
    """
    _, bounded, steepness, tolerance = describe(powers, 0.0)
    problem = Problem(
        horizon=1,
        width=1,
        boxed=True,
        stochastic=True,
        barrier=False,  # so that masses are held as logarithms under any regularizer
        bounded=bounded,
        steepness=steepness,
        tolerance=tolerance,
    )
    finish_rows(problem, rows, entries)
    for row in rows:
        own, row.level = owned(entries, row), 0.0
        for entry in own:
            row.level += entry.share * entry.price
        if not search_mass(problem, row, own, weights, powers):
            return False
    return True
