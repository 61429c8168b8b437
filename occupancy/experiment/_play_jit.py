"""One episode of every run: check the policy, evaluate it exactly, and draw a trajectory."""

from typing import NamedTuple

import numpy as np

from occupancy._base.jit import Array, solver_entry_point, step
from occupancy._graph.rows_jit import send

SUM_TOLERANCE = 1e-4  # loose enough for a policy computed in float32
ACTION, SUCCESSOR, LOSS = range(3)  # what each of a step's uniform draws decides


class World(NamedTuple):
    """The tables that a run's episodes are chosen from. M is 1 or the number of runs."""

    row_of: np.ndarray  # [K, M, L, W, A]; with the next three, packed sparse kernels
    starts: np.ndarray
    successors: np.ndarray
    chances: np.ndarray
    losses: np.ndarray  # [J, M, L, W, A], means
    available: np.ndarray  # [L, W, A]
    widths: np.ndarray  # [L + 1]
    bernoulli: int


class Block(NamedTuple):
    """The inputs and outputs of n consecutive episodes."""

    kernel_index: np.ndarray  # [n, runs]
    loss_index: np.ndarray  # [n, runs]
    draws: np.ndarray  # [n, runs, L, 4], uniform on [0, 1)
    states: np.ndarray  # [n, runs, L + 1]
    actions: np.ndarray  # [n, runs, L]
    observed: np.ndarray  # [n, runs, L]
    expected: np.ndarray  # [n, runs], the policy's expected total loss
    clean: np.ndarray  # [n, runs], the same under the first kernel and the first losses


@solver_entry_point
def play_episode(
    world: World, block: Block, episode: Array, first_run: Array, policies: Array, mass: Array
) -> int:
    """Fill in one episode of the block for n consecutive runs, with `policies` `[n, L, W, A]`.

    The status is 1 if one of those is no policy. `mass` is `[2, W]` of scratch.
    """
    t = episode[0]
    for run in range(first_run[0], first_run[0] + len(policies)):
        policy = policies[run - first_run[0]]
        if not _is_policy(world, policy):
            return 1
        k = block.kernel_index[t, run]
        j = block.loss_index[t, run]
        mdp = run % world.losses.shape[1]
        row_of, loss = world.row_of[k, mdp], world.losses[j, mdp]
        _expected_losses(world, row_of, j, mdp, policy, mass, block.expected[t, run : run + 1])
        block.clean[t, run] = block.expected[t, run]
        if k or j:
            first_kernel, clean = world.row_of[0, mdp], block.clean[t, run : run + 1]
            _expected_losses(world, first_kernel, 0, mdp, policy, mass, clean)
        state = block.states[t, run, 0] = 0
        for layer in range(len(policy)):
            draws = block.draws[t, run, layer]
            action = _choose(policy[layer, state], draws[ACTION])
            mean = loss[layer, state, action]
            row = row_of[layer, state, action]
            first, last = world.starts[row], world.starts[row + 1]
            state = world.successors[first + _choose(world.chances[first:last], draws[SUCCESSOR])]
            block.actions[t, run, layer] = action
            block.states[t, run, layer + 1] = state
            drawn = 1.0 if draws[LOSS] < mean else 0.0
            block.observed[t, run, layer] = drawn if world.bernoulli else mean
    return 0


@solver_entry_point
def evaluate_all(world: World, policies: Array, mass: Array, out: Array) -> int:
    """`out` `[runs, K, J]`: each policy's expected loss under each kernel and each loss table."""
    for run in range(len(policies)):
        if not _is_policy(world, policies[run]):
            return 1
        mdp = run % world.losses.shape[1]
        for k in range(len(world.row_of)):
            _expected_losses(world, world.row_of[k, mdp], 0, mdp, policies[run], mass, out[run, k])
    return 0


@step
def _is_policy(world: World, policy: np.ndarray) -> bool:
    is_valid = True
    for layer in range(len(policy)):
        for state in range(world.widths[layer]):
            total = 0.0
            for action in range(policy.shape[2]):  # no branch: a greedy action cannot be foreseen
                chance = policy[layer, state, action]
                is_valid &= (chance == 0) | ((chance > 0) & world.available[layer, state, action])
                total += chance
            is_valid &= abs(total - 1) <= SUM_TOLERANCE
    return is_valid


@step
def _expected_losses(
    world: World, row_of: Array, first: int, mdp: int, policy: Array, mass: Array, out: Array
) -> None:
    """<q, loss> for the loss tables from `first` on. The two rows of `mass` carry q forward."""
    widths = world.widths
    out[:] = 0.0
    mass[0, 0] = 1.0
    for layer in range(len(policy)):
        here, ahead = mass[layer % 2], mass[1 - layer % 2]
        for successor in range(widths[layer + 1]):
            ahead[successor] = 0.0
        for state in range(widths[layer]):
            if here[state] == 0.0:
                continue
            scale = here[state] / _sum(policy[layer, state])
            for action in range(policy.shape[2]):
                q = scale * policy[layer, state, action]
                if q > 0:
                    for j in range(out.size):
                        out[j] += q * world.losses[first + j, mdp, layer, state, action]
                    send(q, world, world.chances, row_of[layer, state, action], ahead)


@step
def _choose(weights: np.ndarray, draw: float) -> int:
    """Invert the distribution function. An entry of weight 0 is never chosen."""
    target = draw * _sum(weights)
    running = 0.0
    for index in range(len(weights) - 1):
        running += weights[index]
        if running > target:
            return index
    return len(weights) - 1


@step
def _sum(values: np.ndarray) -> float:
    total = 0.0
    for index in range(len(values)):
        total += values[index]
    return total
