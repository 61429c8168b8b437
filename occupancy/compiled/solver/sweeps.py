"""The Newton system's preconditioner and product, each a pass over the links.

Let d(s) be the curvature of a state's own rows, and pi(a | s) each row's part of it. The system is

    (I - P_pi)' diag(d) (I - P_pi)  +  C,

where C is the covariance of the rows' responses under pi, plus what a box's entries trade. The
first term is inverted by two sweeps, and those sweeps find C's product on the way. In the unknown
u = d (I - P_pi) v, the change of each state's outflow, the system is u + carry(evaluate(u)).

The transposed system has the same sweeps, with arrivals and responses in each other's places.
"""

import numpy as np

from occupancy.compiled.jit import NO, YES, inlined, step
from occupancy.compiled.links import gather, scatter
from occupancy.compiled.views import onward, owned
from occupancy.structure.records import BOXED, DIVIDED, HORIZON, WIDTH, Array, System


@inlined
def _evaluate(system: System, transposed: bool, outflows: Array, values: Array) -> None:
    horizon, width, successor = system.header[HORIZON], system.header[WIDTH], system.successor
    weights = system.arrival if transposed and system.header[DIVIDED] else system.response
    onward(values, horizon * width).fill(0.0)
    for layer in range(horizon - 1, -1, -1):
        ahead, inner = onward(values, (layer + 1) * width), layer + 1 < horizon
        for number in range(np.uint64(layer * width), np.uint64((layer + 1) * width)):
            node, mean = system.nodes[number], 0.0
            for line in owned(system.lines, node):
                place = line.place if transposed else line.first
                line.pull = pull = gather(line, successor, weights, place, ahead) if inner else 0.0
                mean += (line.give if transposed else line.policy) * pull
            inverse = 1.0 / node.own
            mean = mean * inverse if transposed else mean
            node.mean, values[number] = mean, outflows[number] * inverse + mean


@step
def evaluate(system: System, transposed: bool, outflows: Array, values: Array) -> None:
    """Go backward: the potentials that change each outflow by so much, were C zero.

    Each row's `pull` and each state's `mean` are left for `carry`. The arrays may be the same.
    """
    if transposed:  # each case gets a loop with no test in it
        _evaluate(system, YES, outflows, values)
    else:
        _evaluate(system, NO, outflows, values)


@inlined
def _carry(system: System, transposed: bool, with_product: bool, flows: Array) -> None:
    horizon, width, successor = system.header[HORIZON], system.header[WIDTH], system.successor
    weights = system.arrival if not transposed and system.header[DIVIDED] else system.response
    for layer in range(horizon - 1):
        arrived = onward(flows, (layer + 1) * width)
        for number in range(np.uint64(layer * width), np.uint64((layer + 1) * width)):
            node = system.nodes[number]
            level = flows[number] / node.own - (node.mean if with_product else 0.0)
            outflow = level * node.own
            for line in owned(system.lines, node):
                amount = line.policy * outflow if transposed else line.give * level
                amount = amount + line.give * line.pull if with_product else amount
                place = line.first if transposed else line.place
                scatter(line, successor, weights, place, amount, arrived)


@step
def _trade(system: System, transposed: bool, values: Array, flows: Array) -> None:
    """Add what a box's entries trade under these potentials."""
    width, successor, sideways = system.header[WIDTH], system.successor, system.sideways
    means, trades = (sideways, system.soft) if transposed else (system.soft, sideways)
    for number in range((system.header[HORIZON] - 1) * width):
        ahead = onward(values, (number // width + 1) * width)
        arrived = onward(flows, (number // width + 1) * width)
        for line in owned(system.lines, system.nodes[number]):
            mean = gather(line, successor, means, line.first, ahead)
            for link in range(line.first, line.last):
                j = successor[link]
                arrived[j] += sideways[link] * ahead[j] - trades[link] * mean


@step
def carry(system: System, transposed: bool, values: Array, flows: Array) -> None:
    """Go forward: add to `flows` all that comes from earlier layers, played on under pi.

    Unless `values` is empty, that includes the product of C with those potentials.
    """
    if not values.size:
        _carry(system, transposed, NO, flows)
        return
    if system.header[BOXED]:
        _trade(system, transposed, values, flows)
    if transposed:
        _carry(system, YES, YES, flows)
    else:
        _carry(system, NO, YES, flows)
