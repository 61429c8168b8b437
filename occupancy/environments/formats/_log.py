"""A model and its confidence set, from logged steps."""

import math
import unicodedata
import warnings
from typing import Any

import numpy as np
import torch
from scipy.sparse import csr_array
from torch import Tensor

from occupancy.environments._intervals import IntervalMDP
from occupancy.environments._unrolled import Transitions, from_entries
from occupancy.environments.formats._columns import Columns, Wanted
from occupancy.environments.formats._ids import indices, key, names_in, start_named, with_end
from occupancy.environments.formats._table import Table, read_table
from occupancy.structure.checks import first_index, real_number, whole_number
from occupancy.structure.host import on_host
from occupancy.structure.inputs import checked_range
from occupancy.tensor.arithmetic import kl_lower_end


@on_host
def estimate_mdp(
    path: Any,
    *,
    horizon: int,
    delta: float = 0.05,
    start: int | str | None = None,
    reward_range: tuple[float, float] | None = None,
    columns: Columns = None,
) -> IntervalMDP:
    """The empirical model of logged steps, and bounds that hold the true one with chance 1 - delta.

    Only the actions that were logged in a state are on offer there. The bounds have one more
    state, the last, which stands for all that was never seen and may earn any reward.

    Args:
        path: a CSV file or a DataFrame with a row for each step: state, action, reward, next
            state, and perhaps a flag that the episode has terminated.
        horizon: the steps in an episode.
        delta: the chance that the bounds may miss the true model.
        start: a state's id. By default, the distribution of the states that begin episodes.
        reward_range: the least and the largest reward of a step. By default, those in the log.
        columns: as for `read_mdp`.

    Example:
        >>> steps = [("dry", "water", 0, "wet"), ("wet", "pick", 1, "dry")] * 500
        >>> log = pandas.DataFrame(steps, columns=["state", "action", "reward", "next_state"])
        >>> model = occupancy.estimate_mdp(log, horizon=2)
        >>> model.state_names, round(model.mdp.optimal_return(), 6)
        (('dry', 'wet', 'unseen'), 1.0)
    """
    horizon = whole_number("horizon", horizon, least=1)
    delta = real_number("delta", delta, most=1.0, strict=True)
    wanted = Wanted(("state", "action", "reward", "next_state"), ["terminal"], columns)
    table = read_table(path, wanted)
    states, actions = names_in(table, "state", "next_state"), names_in(table, "action")
    state, successor = (indices(table, role, states) for role in ("state", "next_state"))
    reward = torch.tensor(table.with_rewards()[0], dtype=torch.float64)
    low, high = _range(table, reward, reward_range)
    ends = torch.tensor(table.flags("terminal"))
    begins = torch.cat([torch.tensor([True]), ends[:-1] | (state[1:] != successor[:-1])])
    _note_spellings(table, states, "state", "next_state")
    _note_spellings(table, actions, "action")
    if start is None:
        _note_disorder(table, begins[1:][~ends[:-1]])
    firsts = state[begins] if start is None else torch.tensor([start_named(table, states, start)])
    if can_end := bool(ends.any()):
        successor, states = torch.where(ends, len(states), successor), with_end(states)

    steps = Transitions(
        state, indices(table, "action", actions), successor, torch.ones_like(reward)
    )
    first = torch.bincount(firsts, minlength=len(states)).double() / len(firsts)
    mdp = from_entries(steps, reward, (len(states), len(actions)), horizon=horizon, start=first)
    mdp.state_names, mdp.action_names = states, actions
    mdp.end_states = (len(states) - 1,) * can_end
    tables = mdp.stationary()
    visits = torch.zeros_like(tables.reward).index_put_(steps[:2], steps[3], accumulate=True)
    # A union bound over both ends of each chance and each mean reward, and over every count.
    n, intervals = visits.clamp_min(1), 2 * visits.numel() * (len(states) + 1)
    radius = (math.log(intervals / delta) + (n * (n + 1)).log()) / n
    is_known = torch.zeros_like(tables.available)
    is_known[-1] = can_end
    radius = torch.where(is_known, 0, torch.where(visits > 0, radius, torch.inf))

    low, high = (min(low, 0.0), max(high, 0.0)) if can_end else (low, high)
    shares = _kl_interval(((tables.reward - low) / (high - low or 1)).clamp(0, 1), radius)
    anything = torch.eye(1, len(actions), dtype=torch.float64)
    least, most = (
        torch.cat([low + (high - low) * share, end * anything])
        for share, end in zip(shares, (low, high), strict=True)
    )
    return IntervalMDP(
        *_kernel_bounds(tables.kernel, radius),
        (least, most),
        start=torch.cat([first, first.new_zeros(1)]),
        available=torch.cat([tables.available, anything.bool()]),
        horizon=horizon,
        mdp=mdp,
        state_names=with_end(states, "unseen"),
        action_names=actions,
    )


def _note_spellings(table: Table, names: tuple[str, ...], *columns: str) -> None:
    """A log has no sums to check, so a slip would make one more state or action unseen."""
    seen: dict[str, str] = {}
    for name in names:
        folded = "".join(unicodedata.normalize("NFKC", name).casefold().split()).rstrip(".")
        if (twin := seen.setdefault(folded, name)) != name:
            rows = enumerate(zip(*(table.columns[column] for column in columns), strict=True))
            row = next(row for row, cells in rows if name in map(key, cells))
            message = f"{name!r} and {twin!r} are read as two {columns[0]}s"
            warnings.warn(str(table.error(row, message)), stacklevel=4)
            return


def _note_disorder(table: Table, breaks: Tensor) -> None:
    if len(breaks) >= 10 and 2 * breaks.sum() > len(breaks):
        warnings.warn(
            f"{table.source}: most steps do not begin where the one above ended, so each counts as "
            f"the start of an episode. If they are shuffled, pass start= (env.start= as a command)",
            stacklevel=4,
        )


def _range(table: Table, reward: Tensor, given: Any) -> tuple[float, float]:
    if given is None:
        return reward.min().item(), reward.max().item()
    low, high = checked_range(given)
    if (is_outside := (reward < low) | (reward > high)).any():
        (row,) = first_index(is_outside)
        raise table.error(row, f"the reward {reward[row]:g} is outside {low:g} to {high:g}")
    return low, high


def _kl_interval(mean: Tensor, radius: Tensor) -> tuple[Tensor, Tensor]:
    """{p: kl(mean, p) <= radius}, for a radius from 0 to infinity."""

    def lower(p: Tensor) -> Tensor:
        found = kl_lower_end(p, radius.clamp(1e-12, 1e3)).minimum(p)
        return torch.where(radius == 0, p, torch.where(radius.isinf(), 0, found))

    return lower(mean), (1 - lower(1 - mean)).maximum(mean)


def _kernel_bounds(kernel: Tensor, radius: Tensor) -> tuple[csr_array, csr_array]:
    """With one more state, which gets what the successors that were seen may leave over."""
    (states, actions), (state, action, successor) = radius.shape, kernel.indices()
    lower, upper = _kl_interval(kernel.values().clamp_max(1), radius[state, action])
    upper = upper * radius[state, action].isfinite()  # a state with no steps is not known to loop
    rows, pair = (state * actions + action).unique(return_inverse=True)
    unseen = (states + 1 - torch.bincount(pair)) * -(-radius.flatten()[rows]).expm1()
    spare = unseen.minimum(1 - torch.bincount(pair, lower)).clamp(0, 1)
    places = (
        np.r_[rows[pair].numpy(), rows.numpy(), states * actions],
        np.r_[successor.numpy(), np.full(len(rows) + 1, states)],
    )
    shape = ((states + 1) * actions, states + 1)
    least, most = (
        csr_array((np.r_[seen.numpy(), rest.numpy(), 1.0], places), shape)
        for seen, rest in ((lower, 0 * spare), (upper, spare))
    )
    return least, most
