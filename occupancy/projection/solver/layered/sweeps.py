"""The two sweeps over the links, where `linear.py` spends its time. Threads may share a layer."""

from typing import Any, NamedTuple

from occupancy._base.crew_jit import shared
from occupancy._base.jit import NO, YES, Array, inlined, step, unsigned
from occupancy._base.on_demand import on_demand
from occupancy._base.references import by_reference
from occupancy._base.views import onward, owned
from occupancy._graph.links_jit import gather, scatter
from occupancy.projection.solver.layered.records import (
    BOXED,
    DIVIDED,
    HORIZON,
    WIDTH,
    LinearMemory,
    NewtonSystem,
)
from occupancy.projection.solver.layered.repeats import (
    NOWHERE,
    UNREAD,
    gather_once,
    is_held,
    is_long,
)


class Sweep(NamedTuple):
    system: NewtonSystem
    transposed: bool
    flows: Array
    values: Array
    packed: Array  # a vector of the live states alone, in units of their norms; or empty
    spare: Array


@inlined
def in_pieces(algebra: LinearMemory, function: Any, job: Any, first: int, last: int) -> float:
    return shared(algebra.board, len(algebra.spare) // 2 + 1, function, job, first, last)


@inlined
def _evaluate(sweep: Sweep, transposed: bool, first: int, last: int) -> None:
    system, flows, values, packed = sweep.system, sweep.flows, sweep.values, sweep.packed
    layer, successor = first // system.header[WIDTH], system.successor
    weights = system.arrival if transposed and system.header[DIVIDED] else system.response
    ahead, inner = (
        onward(values, (layer + 1) * system.header[WIDTH]),
        layer + 1 < system.header[HORIZON],
    )
    repeated = UNREAD
    for number in range(unsigned(first), unsigned(last)):
        node, mean, outflow = system.nodes[number], 0.0, flows[number]
        flows[number] = values[number] = 0.0
        if node.first == node.last:
            continue
        outflow = packed[node.place] * node.norm if packed.size else outflow
        for line in owned(system.lines, node):
            place, expected = line.place if transposed else line.first, 0.0
            if inner:
                expected, repeated = gather_once(line, successor, weights, place, ahead, repeated)
            line.expected = expected
            mean += (line.curvature if transposed else line.policy) * expected
        inverse = 1.0 / node.diagonal
        mean = mean * inverse if transposed else mean
        node.mean, values[number] = mean, outflow * inverse + mean


@on_demand
def _evaluate_piece(sweep: Sweep, first: int, last: int, piece: int) -> float:
    if sweep.transposed:  # each case gets a loop with no test in it
        _evaluate(sweep, YES, first, last)
    else:
        _evaluate(sweep, NO, first, last)
    return 0.0


@step
def evaluate(
    system: NewtonSystem,
    algebra: LinearMemory,
    transposed: bool,
    flows: Array,
    values: Array,
    packed: Array,
) -> None:
    """Go backward: the potentials that change each outflow by so much, were C zero.

    The changes are `packed`, or else the `flows`, which are cleared and may be the `values` too.
    Each row's `expected` and each state's `mean` are left for `carry`.
    """
    horizon, width = system.header[HORIZON], system.header[WIDTH]
    sweep = by_reference(Sweep(system, transposed, flows, values, packed, algebra.spare))
    onward(values, horizon * width).fill(0.0)
    for layer in range(horizon - 1, -1, -1):
        in_pieces(algebra, _evaluate_piece, sweep, layer * width, (layer + 1) * width)


@inlined
def _carry(
    sweep: Sweep, transposed: bool, with_product: bool, first: int, last: int, arrived: Array
) -> None:
    system, flows, successor = sweep.system, sweep.flows, sweep.system.successor
    weights = system.arrival if not transposed and system.header[DIVIDED] else system.response
    held, held_place, owed, packed = system.lines[0], NOWHERE, 0.0, sweep.packed
    is_inner = first // system.header[WIDTH] + 1 < system.header[HORIZON]
    for number in range(unsigned(first), unsigned(last)):
        node = system.nodes[number]
        if node.first == node.last:
            continue
        if packed.size:
            packed[node.place] = flows[number] / node.norm
        if not is_inner:
            continue
        level = flows[number] / node.diagonal - (node.mean if with_product else 0.0)
        outflow = level * node.diagonal
        for line in owned(system.lines, node):
            amount = line.policy * outflow if transposed else line.curvature * level
            amount = amount + line.curvature * line.expected if with_product else amount
            place = line.first if transposed else line.place
            if not is_long(line) or not is_held(place, held_place):
                scatter(line, successor, weights, place, amount, arrived)
            else:
                held, held_place, owed = line, place, owed + amount
    if held_place != NOWHERE:
        scatter(held, successor, weights, held_place, owed, arrived)


@inlined
def _trade(sweep: Sweep, first: int, last: int, ahead: Array, arrived: Array) -> None:
    """Add what a box's entries trade under these potentials."""
    system = sweep.system
    successor, sideways = system.successor, system.sideways
    means, trades = (sideways, system.soft) if sweep.transposed else (system.soft, sideways)
    for slot in range(system.nodes[first].first, system.nodes[last - 1].last):
        line = system.lines[slot]
        if line.first + 1 == line.last:
            continue
        mean = gather(line, successor, means, line.first, ahead)
        for link in range(line.first, line.last):
            j = successor[link]
            arrived[j] += sideways[link] * ahead[j] - trades[link] * mean


@on_demand
def _carry_piece(sweep: Sweep, first: int, last: int, piece: int) -> float:
    """Each piece but the first sends to a spare vector. Layers take turns with two sets of them."""
    header, flows, others = sweep.system.header, sweep.flows, len(sweep.spare) // 2
    layer = first // header[WIDTH]
    begun, following = layer * header[WIDTH], (layer + 1) * header[WIDTH]
    for other in range(others):
        sent, own = sweep.spare[layer % 2 * others + other], onward(flows, begun)
        for s in range(unsigned(first - begun), unsigned(last - begun)):
            own[s], sent[s] = own[s] + sent[s], 0.0
    spare = (layer + 1) % 2 * others + piece - 1
    arrived = sweep.spare[spare] if piece else onward(flows, following)
    if sweep.values.size and header[BOXED] and layer + 1 < header[HORIZON]:
        _trade(sweep, first, last, onward(sweep.values, following), arrived)
    if not sweep.values.size:
        _carry(sweep, sweep.transposed, NO, first, last, arrived)
    elif sweep.transposed:
        _carry(sweep, YES, YES, first, last, arrived)
    else:
        _carry(sweep, NO, YES, first, last, arrived)
    return 0.0


@step
def carry(
    system: NewtonSystem,
    algebra: LinearMemory,
    transposed: bool,
    flows: Array,
    values: Array,
    packed: Array,
) -> None:
    """Go forward: add to `flows` all that comes from earlier layers, played on under pi.

    Unless `values` is empty, that includes the product of C with those potentials.
    """
    width = system.header[WIDTH]
    sweep = by_reference(Sweep(system, transposed, flows, values, packed, algebra.spare))
    algebra.spare.fill(0.0)
    for layer in range(system.header[HORIZON]):
        in_pieces(algebra, _carry_piece, sweep, layer * width, (layer + 1) * width)
