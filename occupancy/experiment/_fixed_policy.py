"""The best single policy for several kernels, each with its own total losses.

The problem is NP-hard, and a deterministic policy solves it. Each kernel's own optimum gives a
lower bound and coordinate descent an upper one. If they differ, HiGHS closes the gap.
Throughout, there are K `kernels`, and `losses` is `[K, L, W, A]`, with zero padding.
"""

import functools
import time
import warnings
from typing import NamedTuple

import numpy as np
import torch
from scipy.sparse import block_array, coo_array, csr_array, eye_array
from torch import Tensor

from occupancy._graph.kernels import Kernels
from occupancy._graph.pattern import positions_in
from occupancy.planning.values import KernelSteps, greedy, induction, least_values, occupancies

_STARTS = 8
_GRACE = 2.0  # seconds past the deadline to rule actions out, which is quick unless rows are long
_LARGEST_PROGRAMME = 2_000_000  # nonzeros; HiGHS does not keep to its time limit on larger ones
_ROUNDING = 1e-12  # relative to the total loss
_NEGLIGIBLE = 1e-10  # likewise: bounds this close count as equal
_SOLVER_TOLERANCE = 1e-6  # relative to the gap that HiGHS was asked to close
_GAP_IN_SOLVER_UNITS = 1e3  # keeps its absolute tolerances far below that
_LARGEST_COST = 1e9
_HEADROOM = 1 + 1e-6  # so that rounding never puts a flow above its bound
_OPTIONS = {"mip_rel_gap": _SOLVER_TOLERANCE / 10, "mip_feasibility_tolerance": 1e-8}


class FixedPolicy(NamedTuple):
    policy: Tensor  # [L, W, A]
    lower: float  # no policy loses less; equal to `upper` once the policy is proved optimal
    upper: float  # the policy's total loss


def best_fixed_policy(kernels: Kernels, losses: Tensor, seconds: float) -> FixedPolicy:
    """The best policy found within `seconds`. A policy proved optimal does not depend on them."""
    deadline, layout = time.monotonic() + seconds, kernels.layout
    q_values, values = least_values(KernelSteps(kernels), layout.available, losses)
    lower = values[:, 0, 0].sum().item()
    heaviest = losses.sum((1, 2, 3)).argsort(descending=True, stable=True)[:_STARTS]
    starts = greedy(torch.cat([q_values[heaviest], q_values.sum(0)[None]]), layout.available)
    descents = (coordinate_descent(kernels, losses, start) for start in starts)
    upper, policy = min(descents, key=lambda descent: descent[0])
    gap, negligible = upper - lower, _NEGLIGIBLE * max(upper, 1.0)
    if gap <= negligible:
        return FixedPolicy(policy, upper, upper)
    if seconds <= 0:
        return FixedPolicy(policy, lower, upper)

    allowed = _undominated(kernels, losses, deadline + _GRACE)
    if allowed is None:
        return FixedPolicy(policy, lower, upper)
    if (allowed.sum(-1) > 1).any(-1).sum() <= 1:
        # The loss is linear in one layer's choices, so descent is exact. Loading HiGHS is slow.
        start = greedy(q_values.sum(0), allowed)
        total, policy = coordinate_descent(kernels, losses, start, allowed=allowed)
        return FixedPolicy(policy, total, total)
    # Along any policy, the advantages Q* - V* add up to its loss minus the lower bound.
    costs = (q_values - values[..., None]) * (_GAP_IN_SOLVER_UNITS / gap)
    choice, bound, finished = _solve_programme(kernels, costs, allowed, deadline)
    if choice is not None:
        # The solver's own objective bends with its tolerances, so its policy is evaluated anew.
        total, solved = coordinate_descent(kernels, losses, greedy(-choice, allowed))
        if total < upper * (1 - _ROUNDING):
            upper, policy = total, solved
    proved = lower + max(bound, 0.0) * gap / _GAP_IN_SOLVER_UNITS
    if finished and abs(upper - proved) <= _SOLVER_TOLERANCE * gap + negligible:
        return FixedPolicy(policy, upper, upper)
    # A bound above a real policy's loss is the solver's mistake.
    return FixedPolicy(policy, proved if proved < upper else lower, upper)


def coordinate_descent(
    kernels: Kernels,
    losses: Tensor,
    policy: Tensor,
    *,
    allowed: Tensor | None = None,
) -> tuple[float, Tensor]:
    """Improve one layer at a time, last to first, until none helps. Returns the loss and policy."""
    layout, steps = kernels.layout, KernelSteps(kernels)
    allowed = layout.available if allowed is None else allowed
    flows = occupancies(steps, policy.expand_as(losses))
    total = (flows * losses).sum().item()
    while len(losses) > 1:
        better = _improved(steps, losses, flows, allowed)
        flows = occupancies(steps, better.expand_as(losses))
        improved = (flows * losses).sum().item()
        if improved >= total * (1 - _ROUNDING):
            break
        total, policy = improved, better
    return total, policy


def _improved(steps: KernelSteps, losses: Tensor, flows: Tensor, allowed: Tensor) -> Tensor:
    # The floor gives states that are not reached yet a sensible action.
    reach, better = flows.sum(-1, keepdim=True).clamp_min(1e-100), torch.empty_like(losses[0])

    def value_of(k: int, q_values: Tensor) -> Tensor:
        better[k] = greedy((reach[:, k] * q_values).sum(0), allowed[k])
        return (better[k] * q_values).sum(-1)

    induction(steps.expected, losses, value_of)
    return better


def _layer_of_all(kernels: Kernels, layer: int) -> csr_array:
    """`[K * W * A, K * W]`, with each kernel's layer as a block on the diagonal."""
    row_of, starts, successors, chances = kernels.packed()
    count, width, actions = row_of[:, layer].shape
    stored = row_of[:, layer].ravel()
    positions, row = positions_in(starts, stored)
    columns = row // (width * actions) * width + successors[positions]
    firsts = np.r_[0, np.cumsum(starts[stored + 1] - starts[stored])]
    return csr_array((chances[positions], columns, firsts), (len(stored), count * width))


def _undominated(kernels: Kernels, losses: Tensor, deadline: float) -> Tensor | None:
    """`[L, W, A]`: the actions that an optimal policy may be limited to. None if time runs out.

    An action goes if another is as good under each kernel that reaches the state, whatever is
    chosen later. Among actions that tie, the first stays.
    """
    layout, allowed = kernels.layout, kernels.layout.available.numpy().copy()
    unreached = _reach_bound(kernels, allowed) == 0
    least = most = np.zeros(len(losses) * layout.width)
    for k in reversed(range(layout.horizon)):
        rows, loss = _layer_of_all(kernels, k), losses[:, k].numpy()
        for a in reversed(range(layout.actions)):
            if time.monotonic() > deadline:
                return None
            # The most by which each action can lose more than action a.
            shift = rows - rows[np.arange(loss.size) // layout.actions * layout.actions + a]
            future = shift.maximum(0) @ most + shift.minimum(0) @ least
            excess = loss - loss[..., a, None] + future.reshape(loss.shape)
            as_good = ((excess <= 0) | unreached[:, k, :, None]).all(0) & allowed[k]
            as_good[:, a] = False
            allowed[k, :, a] &= ~as_good.any(-1)
        barred = ~allowed[k] & allowed[k].any(-1, keepdims=True)
        least = np.where(barred, np.inf, loss + (rows @ least).reshape(loss.shape)).min(-1).ravel()
        most = np.where(barred, -np.inf, loss + (rows @ most).reshape(loss.shape)).max(-1).ravel()
    return torch.from_numpy(allowed)


def _reach_bound(kernels: Kernels, allowed: np.ndarray) -> np.ndarray:
    """`[K, L, W]`: no policy among the allowed actions reaches a state more often."""
    (count,), (horizon, width, actions) = kernels.shape, allowed.shape
    bound = np.zeros((count, horizon, width))
    bound[:, 0, 0] = 1
    for k in range(horizon - 1):
        is_allowed = np.tile(allowed[k].ravel(), count)[:, None]
        rows = _layer_of_all(kernels, k).multiply(is_allowed).tocsr()
        best_step = functools.reduce(csr_array.maximum, (rows[a::actions] for a in range(actions)))
        inflow = bound[:, k].ravel() @ best_step
        likeliest = best_step.max(0).toarray().ravel()
        bound[:, k + 1] = np.minimum(inflow, likeliest).reshape(count, width)
    return bound


def _solve_programme(
    kernels: Kernels, costs: Tensor, allowed: Tensor, deadline: float
) -> tuple[Tensor | None, float, bool]:
    """HiGHS's choice `[L, W, A]`, if it has one, its lower bound, and whether it finished.

    A binary d(s, a) picks one action in each state, and each kernel has a flow x <= d. The flow
    is an occupancy over its bound, so that rare states are not lost in the solver's tolerance.

    Flows obey outflow >= inflow, which is tight since no cost is negative. With equalities HiGHS
    cut off the optimum, and still claimed a proof, for 1 in 200 nearly deterministic problems.
    """
    from scipy.optimize import Bounds, LinearConstraint, milp

    reach, offered = _reach_bound(kernels, allowed.numpy()), allowed.numpy()
    reached = np.asarray(reach > 0)
    flows = np.nonzero(reached[..., None] & offered)
    k, layer, state, action = flows
    choices, size = int(offered.sum()), len(k)
    balance_row, choice_column = _numbered(reached), _numbered(offered)

    row_of, starts, successors, chances = kernels.packed()
    (inner,) = np.nonzero(layer < len(offered) - 1)
    stored = row_of[flows][inner]
    if (starts[stored + 1] - starts[stored]).sum() + 3 * size > _LARGEST_PROGRAMME:
        return None, 0.0, False
    positions, flow = positions_in(starts, stored)
    sent = chances[positions] * reach[k, layer, state][inner[flow]]
    flow, successor, sent = inner[flow[sent > 0]], successors[positions[sent > 0]], sent[sent > 0]
    target = (k[flow], layer[flow] + 1, successor)
    shares = sent / reach[target]

    def ones(rows: np.ndarray, height: int) -> coo_array:
        """One entry of 1 in each column."""
        return coo_array((np.ones(len(rows)), (rows, np.arange(len(rows)))), (height, len(rows)))

    outflow = ones(balance_row[k, layer, state], int(reached.sum()))
    inflow = coo_array((shares, (balance_row[target], flow)), outflow.shape)
    is_state = allowed.any(-1).numpy()
    one_action = ones(_numbered(is_state)[np.nonzero(offered)[:2]], int(is_state.sum()))
    chosen = ones(choice_column[layer, state, action], choices).T
    matrix = block_array(
        [[None, outflow - inflow], [one_action, None], [-_HEADROOM * chosen, eye_array(size)]]
    )
    is_start, one_each = np.nonzero(reached)[1] == 0, np.ones(int(is_state.sum()))
    # Huge costs upset the solver, and lowering one keeps its bound valid.
    objective = (costs.numpy()[flows] * reach[k, layer, state]).clip(max=_LARGEST_COST)
    lower = np.r_[is_start, one_each, np.full(size, -np.inf)]
    upper = np.r_[np.full(len(is_start), np.inf), one_each, np.zeros(size)]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Unrecognized options")  # SciPy still passes them on
        result = milp(
            np.r_[np.zeros(choices), objective],
            constraints=LinearConstraint(matrix, lower, upper),
            integrality=np.arange(choices + size) < choices,
            bounds=Bounds(0, np.r_[np.ones(choices), np.full(size, _HEADROOM)]),
            options=_OPTIONS | {"time_limit": max(deadline - time.monotonic(), 0.0)},
        )
    if result.status not in (0, 1) or result.x is None:
        return None, 0.0, False
    choice = costs.new_zeros(allowed.shape)
    choice[allowed] = torch.from_numpy(result.x[:choices])
    return choice, result.mip_dual_bound, result.status == 0


def _numbered(mask: np.ndarray) -> np.ndarray:
    """0, 1, 2, ... on the True entries, in the order of `np.nonzero`."""
    return np.cumsum(mask).reshape(mask.shape) - 1
