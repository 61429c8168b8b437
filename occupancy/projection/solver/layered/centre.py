"""A cold start's guess of each row's mass: near the regularizer's own minimum."""

import math

from occupancy._base.jit import Array, step
from occupancy._base.on_demand import on_demand
from occupancy._base.views import onward, owned
from occupancy._graph.links_jit import gather, scatter
from occupancy.projection.solver.layered.records import Flow, Traits

_SWEEPS = 16
_LEAST_MASS = 1e-290


@step
def _spread_evenly(traits: Traits, flow: Flow) -> None:
    """Spread each layer's mass evenly over its rows, but give none more than can reach it."""
    width, successor = traits.width, flow.successor
    bound, sent = flow.potential, flow.step  # on a state's mass, and on one sender's part of it
    for number, state in enumerate(flow.states):
        bound[number], sent[number] = state.source, 0.0
    for layer in range(traits.horizon):
        here = flow.states[layer * width : (layer + 1) * width]
        ahead, part = onward(bound, (layer + 1) * width), onward(sent, (layer + 1) * width)
        even = 1.0 / max(here[-1].last - here[0].first, 1)
        for s, state in enumerate(here):
            reach = min(max(bound[layer * width + s], 1e-300), 1.0)
            anchor = math.log(min(even, reach))
            for row in owned(flow.rows, state):
                row.anchor = anchor
                for link in range(row.first, row.last):
                    if traits.boxed:
                        entry = flow.entries[link]
                        most = entry.share if row.pinned else min(entry.upper, 1.0)
                    else:
                        most = flow.share[link]
                    part[successor[link]] = max(part[successor[link]], reach * most)
            for row in owned(flow.rows, state):
                for link in range(row.first, row.last):
                    j = successor[link]
                    ahead[j], part[j] = ahead[j] + part[j], 0.0


@step
def _play(traits: Traits, flow: Flow, reach: Array) -> None:
    """Make the rows' masses the occupancy of the policy that is proportional to them."""
    for number, state in enumerate(flow.states):
        reach[number] = state.source
    for layer in range(traits.horizon):
        ahead = onward(reach, (layer + 1) * traits.width)
        for number in range(layer * traits.width, (layer + 1) * traits.width):
            rows, total = owned(flow.rows, flow.states[number]), 0.0
            for row in rows:
                total += row.mass
            for row in rows:
                row.mass = max(reach[number] * (row.mass / total), _LEAST_MASS)
                scatter(row, flow.successor, flow.share, row.first, row.mass, ahead)


@step
def _respond_in_proportion(traits: Traits, flow: Flow) -> None:
    """Approach the barrier's minimum by pi <- pi Q / V, where Q is of the reward weight / q.

    A row's q Q is its weight plus its part of the weights downstream, whatever the scale of q.
    """
    reach, values = flow.potential, flow.step
    values[:] = 0.0
    for row in flow.rows:
        row.mass = 1.0
    for _ in range(_SWEEPS):
        _play(traits, flow, reach)
        for layer in range(traits.horizon - 1, -1, -1):
            ahead = onward(values, (layer + 1) * traits.width)
            for number in range(layer * traits.width, (layer + 1) * traits.width):
                total = 0.0
                for row in owned(flow.rows, flow.states[number]):
                    later = gather(row, flow.successor, flow.share, row.first, ahead)
                    row.anchor, row.mass = row.mass, row.weight + row.mass * later
                    total += row.mass
                values[number] = total / max(reach[number], _LEAST_MASS)
    for row in flow.rows:
        row.anchor = math.log(row.anchor)


@on_demand
def anchor_at_centre(traits: Traits, flow: Flow) -> None:
    """A kernel that loses mass can leave a state orders of magnitude less than its even share."""
    if traits.barrier and not traits.stochastic:
        _respond_in_proportion(traits, flow)
    else:
        _spread_evenly(traits, flow)
