"""The loss part of an adversary."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol, runtime_checkable

import numpy as np
import torch
from torch import Tensor

from occupancy._base.checks import real_number, whole_number
from occupancy._base.random import generator
from occupancy.adversaries._attacks import optimum, uncharged, where_ended
from occupancy.adversaries._corruption import loss_distance
from occupancy.adversaries._schedule import (
    Indexer,
    affordable,
    first_ranked,
    phase_of,
    rank_from,
    require_tables,
)
from occupancy.environments._mdp import MDP
from occupancy.planning.values import KernelSteps, Steps, greedy, induction

_SCALE, _SWING = 10.0, 0.4
_SHARES = [2 ** (-rung / 16) for rung in range(1, 257)]  # of gaps that do not fit, to try instead


@runtime_checkable
class Losses(Protocol):
    """A sequence of mean losses for any MDP."""

    def tables(self, mdp: MDP, episodes: int) -> tuple[Any, Any]:
        """The `losses` and the `loss_index` of a `Schedule`."""


@dataclass(kw_only=True)
class StochasticLosses:
    """The same means in every episode, but for a first stretch that a budget may corrupt.

    Args:
        gap: reshape the MDP's losses so that each action but the best has this gap Q* - V*.
        budget: C^L. It buys first episodes in which each mean l is replaced by 1 - l.

    Example:
        >>> adversary = adversaries.Adversary(losses=adversaries.StochasticLosses(budget=16))
        >>> adversary.schedule(environments.decoy(), 100).counts.tolist()  # usual and corrupted
        [[90, 10]]
    """

    gap: float | None = None
    budget: float = 0.0

    def __post_init__(self) -> None:
        if self.gap is not None:
            self.gap = real_number("gap", self.gap, most=1.0, strict=True)
        self.budget = real_number("the loss budget", self.budget)

    def tables(self, mdp: MDP, episodes: int) -> tuple[Tensor, Indexer | None]:
        """The `losses` and the `loss_index` of a `Schedule`, for `episodes` episodes on `mdp`.

        Example:
            >>> losses, index = adversaries.StochasticLosses().tables(environments.decoy(), 100)
            >>> losses.shape, index  # one entry needs no index
            (torch.Size([1, 1, 3, 3, 2]), None)
        """
        usual = mdp.loss.reshape(-1, *mdp.layout.pair_shape)
        if self.gap is not None:
            level, is_worse = _level_losses(mdp)
            usual = (1 - self.gap) * level + self.gap * is_worse
            if where_ended(mdp).any():
                usual = _beside_ends(mdp, is_worse, lambda gap: [gap], {"gap": self.gap})[0]
        if not self.budget:
            return usual[None], None
        flipped = uncharged(mdp, (1 - usual) * mdp.layout.available)
        price = loss_distance(usual, flipped)
        lengths = affordable(self.budget, price)
        if lengths.max() > episodes:
            raise ValueError(
                f"the loss budget {self.budget:g} cannot be spent: corrupting all {episodes:,} "
                f"episodes of this MDP costs {episodes * price.min().item():g}"
            )
        attacked, indexer = first_ranked(lengths.long(), partial(rank_from, 0, episodes))
        require_tables("losses", len(attacked), usual.shape)
        is_flipped = torch.tensor(attacked, device="cpu")[..., None, None, None]
        return torch.where(is_flipped, flipped, usual), indexer


@dataclass(kw_only=True)
class SwitchingLosses:
    """The MDP's means and a random table take turns.

    Args:
        period: the episodes in each turn. By default, an eighth of the run.
        seed: of the random table.

    Example:
        >>> losses, index = adversaries.SwitchingLosses(period=2).tables(environments.decoy(), 8)
        >>> index(numpy.arange(8)).tolist()
        [0, 0, 1, 1, 0, 0, 1, 1]
    """

    period: int | None = None
    seed: int = 0

    def __post_init__(self) -> None:
        if self.period is not None:
            self.period = whole_number("period", self.period, least=1)
        self.seed = whole_number("seed", self.seed, least=0)

    def tables(self, mdp: MDP, episodes: int) -> tuple[Tensor, Indexer]:
        """The `losses` and the `loss_index` of a `Schedule`, for `episodes` episodes on `mdp`."""
        period = self.period or math.ceil(episodes / 8)
        return torch.stack([mdp.loss, _random_losses(mdp, self.seed)]), partial(phase_of, period, 2)


@dataclass(kw_only=True)
class DriftingLosses:
    """The means move from the MDP's to a random table.

    Args:
        stages: the number of equal parts of the run, each with its own means. At least 2.
        seed: of the random table.

    Example:
        >>> losses, index = adversaries.DriftingLosses(stages=4).tables(environments.decoy(), 8)
        >>> index(numpy.arange(8)).tolist()
        [0, 0, 1, 1, 2, 2, 3, 3]
    """

    stages: int = 16
    seed: int = 0

    def __post_init__(self) -> None:
        self.stages = whole_number("stages", self.stages, least=2)
        self.seed = whole_number("seed", self.seed, least=0)

    def tables(self, mdp: MDP, episodes: int) -> tuple[Tensor, Indexer]:
        """The `losses` and the `loss_index` of a `Schedule`, for `episodes` episodes on `mdp`."""
        require_tables("losses", self.stages, mdp.loss.shape)
        end = _random_losses(mdp, self.seed)
        stages = [mdp.loss.lerp(end, stage / (self.stages - 1)) for stage in range(self.stages)]
        return torch.stack(stages), partial(_equal_part, self.stages, episodes)


@dataclass(kw_only=True)
class DeceptiveLosses:
    """A sequence on which a learner who averages has linear regret, optimistic or not.

    For the first `gap * T` episodes, one action in each state loses 0 and the others `gap`. Then
    it loses 1 and the others `1 - gap`. Its average, flattered by the cheap start, stays below
    `1 - gap` to the end, while that of a neglected action rises to it at once.

    Args:
        gap: above 0, and at most 0.5.

    Example:
        >>> losses, index = adversaries.DeceptiveLosses(gap=0.25).tables(environments.decoy(), 100)
        >>> losses[:, 0, 0, 0].tolist()  # of the start's two actions, early and late
        [[0.0, 0.25], [1.0, 0.75]]
    """

    gap: float = 0.25

    def __post_init__(self) -> None:
        self.gap = real_number("gap", self.gap, most=0.5, strict=True)

    def tables(self, mdp: MDP, episodes: int) -> tuple[Tensor, Indexer]:
        """The `losses` and the `loss_index` of a `Schedule`, for `episodes` episodes on `mdp`."""
        early = self.gap * _level_losses(mdp)[1]
        losses = uncharged(mdp, torch.stack([early, 1 - early]))
        return losses, partial(np.less_equal, self.gap * episodes)


@dataclass(kw_only=True)
class ShrinkingGapLosses:
    """The best action keeps changing, and wins by less on average the longer the run is.

    With g = min(scale / sqrt(T), 1 - swing), each other action's gap is g + swing and g - swing
    in turn. Ended episodes leave less room for gaps. Where the default `scale` and `swing` do not
    fit, both are lowered in proportion until they do, and a warning names the values played.
    Other values that do not fit are refused.

    Args:
        scale: the mean gap, times sqrt(T).
        swing: how far the gap departs from its mean, from 0 to 1.
        period: the episodes in each turn.

    Example:
        >>> losses, index = adversaries.ShrinkingGapLosses(period=3).tables(environments.decoy(), 6)
        >>> index(numpy.arange(6)).tolist()
        [0, 0, 0, 1, 1, 1]
    """

    scale: float = _SCALE
    swing: float = _SWING
    period: int = 50

    def __post_init__(self) -> None:
        self.scale = real_number("scale", self.scale)
        self.swing = real_number("swing", self.swing, most=1.0)
        self.period = whole_number("period", self.period, least=1)

    def tables(self, mdp: MDP, episodes: int) -> tuple[Tensor, Indexer]:
        """The `losses` and the `loss_index` of a `Schedule`, for `episodes` episodes on `mdp`."""
        root = math.sqrt(episodes)
        gap = min(self.scale / root, 1 - self.swing)
        level, is_worse = _level_losses(mdp)
        if where_ended(mdp).any():
            losses = _beside_ends(
                mdp,
                is_worse,
                lambda scale, swing: [scale / root + swing, scale / root - swing],
                {"scale": min(self.scale, (1 - self.swing) * root), "swing": self.swing},
                are_defaults=(self.scale, self.swing) == (_SCALE, _SWING),
            )
        else:
            steady = (1 - self.swing - gap) * level + gap * is_worse
            losses = (steady + self.swing * torch.stack([is_worse, 1 - is_worse])).clamp(0, 1)
        return losses, partial(phase_of, self.period, 2)


def _level_losses(mdp: MDP) -> tuple[Tensor, Tensor]:
    """Losses in [0, 1] under which all policies tie, and 1 on each action but the MDP's best.

    The first is V*(s) - E V*(s'), rescaled. States thus keep their order of merit, and an attack
    on the kernel still does harm. Both are `[M, L, W, A]`.
    """
    available = mdp.layout.available
    loss = mdp.loss.reshape(-1, *available.shape)
    q_values, values = optimum(mdp)[:2]
    level = loss - q_values + values[..., None]
    low = level.masked_fill(~available, torch.inf).amin((-2, -1), keepdim=True)
    high = level.masked_fill(~available, -torch.inf).amax((-2, -1), keepdim=True)
    span = (high - low).amax(-3, keepdim=True).clamp_min(1e-6)
    level = (0.5 + (level - (low + high) / 2) / span).clamp(0, 1)
    return level * available, available.double() - greedy(q_values, available)


def _beside_ends(
    mdp: MDP,
    is_worse: Tensor,
    gaps_of: Callable[..., list[float]],
    keys: dict[str, float],
    are_defaults: bool = False,
) -> Tensor:
    """A table for each gap in `gaps_of(**keys)`. Defaults that do not fit are lowered.

    Each MDP of a batch is fitted by itself, so that a seed meets the same losses in any batch.
    """
    values, steps = optimum(mdp)[1], KernelSteps(mdp._kernels)
    # Rounded before they are tried, so that the values in a message give the very same tables.
    ladder = [keys, *({k: float(f"{share * v:.3g}") for k, v in keys.items()} for share in _SHARES)]

    def attempt(rungs: np.ndarray) -> tuple[Tensor, np.ndarray]:
        gaps = is_worse.new_tensor([gaps_of(**ladder[rung]) for rung in rungs])
        wanted = gaps.T[..., None, None, None] * is_worse
        tables, fits = zip(*(_with_gaps(mdp, values, steps, own) for own in wanted), strict=True)
        return torch.stack(tables), torch.stack(fits).all(0).numpy()

    too_high = np.zeros(len(is_worse), dtype=int)
    tables, fits = attempt(too_high)
    if fits.all():
        return tables
    rungs = np.where(fits, 0, len(ladder) - 1)
    while (is_open := rungs - too_high > 1).any():
        middle = np.where(is_open, (too_high + rungs) // 2, rungs)
        fits = attempt(middle)[1]
        too_high, rungs = np.where(fits, too_high, middle), np.where(fits, middle, rungs)
    tables, fits = attempt(rungs)
    fitting = " ".join(f"adversary.losses.{k}={own:g}" for k, own in ladder[rungs.max()].items())
    cause = (
        f"losses in [0, 1] leave {mdp} no room for the gap {gaps_of(**keys)[0]:g}, as no adversary "
        f"may charge an ended episode"
    )
    if not (are_defaults and fits.all()):
        example = f", as in {fitting}" if fits.all() else ""
        raise ValueError(f"{cause}. Lower {' and '.join(keys)}{example}, or shorten the horizon")
    where = "" if np.ptp(rungs) == 0 else " for the seed with the least room"
    warnings.warn(f"{cause}. The defaults are lowered to {fitting}{where}", stacklevel=3)
    return tables


def _with_gaps(mdp: MDP, values: Tensor, steps: Steps, gaps: Tensor) -> tuple[Tensor, Tensor]:
    """Losses with these `gaps` `[M, L, W, A]` beside ended episodes, and `[M]` whether they fit.

    A rescaled table would charge those. So the MDP's `values` are drawn towards an ended episode's,
    no further than is needed for losses in [0, 1] to make up the differences.
    """
    ended, barred = where_ended(mdp), ~mdp.layout.available
    at_end = (values * ended).sum(-1, keepdim=True) / ended.sum(-1, keepdim=True).clamp_min(1)
    found, fits = torch.zeros_like(gaps), torch.zeros_like(gaps[:, :1, :1, :1], dtype=torch.bool)

    def value_of(wanted: Tensor, k: int, q_values: Tensor) -> Tensor:
        least = q_values.masked_fill(barred[k], -torch.inf).amax(-1)
        most = 1 + q_values.masked_fill(barred[k], torch.inf).amin(-1)
        return torch.where(ended[k], values[:, k], wanted[:, k].clamp(least, most))

    for share in (1, 1 / 2, 1 / 4, 1 / 16, 1 / 64, 0):
        wanted = at_end + share * (values - at_end)
        q_values, chosen = induction(steps.expected, -gaps, partial(value_of, wanted))
        losses = (chosen[..., None] - q_values).masked_fill(barred, 0)
        found = torch.where(fits, found, uncharged(mdp, losses))
        if (fits := found.amin((1, 2, 3), keepdim=True) >= -1e-9).all():
            break
    return found.clamp(0, 1), fits.flatten()


def _random_losses(mdp: MDP, seed: int) -> Tensor:
    table = generator(seed, "random losses").random(mdp.layout.pair_shape)
    return uncharged(mdp, torch.from_numpy(table).expand_as(mdp.loss))


def _equal_part(parts: int, total: int, episodes: np.ndarray) -> np.ndarray:
    return episodes * parts // total
