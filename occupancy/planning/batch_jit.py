"""The compiled planner: load and solve each member of a batch in turn."""

import math
from typing import Any

from occupancy._base.jit import Array, solver_entry_point
from occupancy._base.threads_jit import next_member
from occupancy.planning.bellman_jit import Chain, Filled, Member, at, induct, load
from occupancy.planning.iteration_jit import (
    BAD_INPUT,
    DONE,
    FLOOR,
    LEAST_TOLERANCE,
    MIXES,
    MOST_SWEEPS,
    ROUNDS,
    iterate,
)

FIRST_SWEEPS = 150  # pairs of them, in one evaluation, before a factorisation is considered


@solver_entry_point
def plan_members(
    links: Any,
    tables: Any,
    sign: float,
    slack: float,
    is_cyclic: bool,
    space: Any,
    values: Array,
    choices: Array,
    queue: Array,
    paused: int,
) -> tuple[int, int]:
    """Go on with the `paused` member, or -1, and then the queue's. Returns one that is not done.

    `tables` are a `Member`'s, with one more axis for all members or each. `space` has the arrays of
    `Filled` and of `Chain`, two vectors and the progress. `values` and `choices` are `[B, L, W]`.
    """
    rows, chain, (work, state) = Filled(*space[0]), Chain(*space[1]), space[2]
    leak, is_loaded = 0.0, False
    has_one_model = not sign and len(tables[1]) == len(tables[6]) == 1
    for turn in range(len(values)):
        n = paused if turn == 0 and paused >= 0 else next_member(queue, turn)
        if n >= len(values):
            break
        own = Member(  # type: ignore[call-arg]
            *links,
            tables[0][at(tables[0], n)],
            tables[1][at(tables[1], n)],
            tables[2][at(tables[2], n)],
            tables[3][at(tables[3], n)],
            tables[4][at(tables[4], n)],
            tables[5][at(tables[5], n)],
            tables[6][at(tables[6], n)],
            sign,
            slack,
        )
        if not state[ROUNDS]:
            if not (is_loaded and has_one_model):
                leak, is_loaded = load(own, rows, work[0], is_cyclic), True
            if math.isnan(leak):
                return n, BAD_INPUT
            state[MIXES], state[MOST_SWEEPS], state[FLOOR] = 1, FIRST_SWEEPS, LEAST_TOLERANCE
        if is_cyclic:
            status = iterate(own, rows, chain, leak, values[n, 0], choices[n, 0], work[1], state)
        else:
            status = (
                DONE if induct(own, rows, chain, leak, values[n], choices[n], work) else BAD_INPUT
            )
        if status != DONE:
            return n, status
        state[:] = 0.0
    return -1, DONE
