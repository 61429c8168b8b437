"""Steps on one of some compressed rows: any record with `starts` and rising `successors`."""

from typing import Any

from occupancy._base.jit import Array, inlined


@inlined
def place_of(rows: Any, row: int, successor: int) -> int:
    """The row's first link to this successor or a later one."""
    low, high = rows.starts[row], rows.starts[row + 1]
    while low < high:
        middle = (low + high) >> 1
        if rows.successors[middle] < successor:
            low = middle + 1
        else:
            high = middle
    return low


@inlined
def lists(rows: Any, row: int, successor: int, place: int) -> bool:
    return place < rows.starts[row + 1] and rows.successors[place] == successor


@inlined
def plus_mean(total: float, rows: Any, chances: Array, row: int, values: Array) -> float:
    """The step of a backward pass. Row -1 is empty."""
    for link in range(rows.starts[row], rows.starts[row + 1] if row >= 0 else 0):
        total += chances[link] * values[rows.successors[link]]
    return total


@inlined
def send(mass: float, rows: Any, chances: Array, row: int, masses: Array) -> None:
    """The step of a forward pass. Row -1 is empty."""
    for link in range(rows.starts[row], rows.starts[row + 1] if row >= 0 else 0):
        masses[rows.successors[link]] += mass * chances[link]
