"""Nature fills a row: from the lower bounds, up to the upper ones, the most wanted successor first.

See Givan, Leach and Dean (2000). `fill.py` is the torch form. The order comes in two ways. A row
with a few links ranks those, and rows that may lead anywhere share a ranking of the states.
"""

from typing import Any

from occupancy._base.jit import Array, inlined, unsigned
from occupancy._graph.pattern import ROUNDING


@inlined
def fill(room: float, left: float) -> tuple[float, float]:
    """What the next successor gets of the mass that is `left`, and what is left then."""
    # What rounding leaves over is no mass: it might land on a value of 1e30.
    added = min(room, left) if left > ROUNDING else 0.0
    return added, left - added


@inlined
def rank_links(links: Array, worth: Array, count: Any) -> None:
    """Sort both by falling worth. Shell's sort is quick where the last order mostly holds."""
    gap = int(count) // 8 + 1
    while gap:
        for i in range(gap, count):
            link, value, free = links[i], worth[i], i
            while free >= gap and worth[free - gap] < value:
                links[free], worth[free], free = links[free - gap], worth[free - gap], free - gap
            links[free], worth[free] = link, value
        gap = (gap + 1) // 3


@inlined
def _sift(order: Array, size: int, place: int, worth: Array) -> None:
    moved = order[place]
    while 2 * place + 1 < size:
        child = 2 * place + 1
        child += child + 1 < size and worth[order[child + 1]] > worth[order[child]]
        if worth[order[child]] <= worth[moved]:
            break
        order[place], place = order[child], child
    order[place] = moved


@inlined
def ranked_state(order: Array, worth: Array, count: int, rank: int) -> int:
    """Of `count` states, ranked only as far as has been asked. Ask for 0, then 1, and so on.

    `order` holds a heap, then the states taken from it, and last the heap's size: -1 starts anew.
    """
    if order[-1] < 0:
        order[-1] = count
        for state in range(count):
            order[state] = state
        for place in range(count // 2 - 1, -1, -1):
            _sift(order, count, place, worth)
    place = count - 1 - rank
    if order[-1] > place:
        order[0], order[place], order[-1] = order[place], order[0], place
        _sift(order, place, 0, worth)
    return order[unsigned(place)]
