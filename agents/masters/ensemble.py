"""A master over agents of different classes. It is this package's own, and has no proof."""

from collections.abc import Sequence
from typing import NamedTuple, Unpack

import numpy as np
from torch import nn

from agents.base.arguments import Common
from agents.base.rule_agent import RuleAgent
from agents.leader.predictive_omd import PredictiveOMD
from agents.optimism.tracking_ucbvi import TrackingUCBVI
from agents.parts import instances
from agents.parts.instances import Factory, Instances, takes
from occupancy import Layout
from occupancy._graph.inputs import checked_flag
from occupancy.rules.language import (
    Operand,
    Value,
    lift,
    maximum,
    minimum,
    one_hot,
    only,
    pick,
    sqrt,
    total,
    where,
    whole,
)
from occupancy.rules.primitives.draws import barrier_weights, choose, uniform_draw
from occupancy.rules.protocol import BANDIT, Episode
from occupancy.rules.runs import RunView

_GENEROUS, _THRIFT = 1.9, 8.0  # see `thrifty`
_MEMORY = 100  # episodes in the mean loss that the estimates are centred on


class EnsembleState(NamedTuple):
    mean: Operand  # of the latest episodes' losses
    surprises: Operand  # the sum of (loss - that mean)^2
    summed: Operand  # [arms]: of the estimated losses
    weights: Operand  # [arms]: the distribution that the next episode's arm was drawn from
    playing: Operand


_NAMES = EnsembleState(
    "master.mean", "master.surprise", "master.total", "master.weights", "master.playing"
)


class Ensemble(RuleAgent):
    """In each episode it draws one of its arms, and learns which to draw. It has no proof.

    `TrackingUCBVI`, `PSRL`, `OptimisticQ` and both UCBVIs learn from every episode, whichever arm
    played it. Any other arm learns from its own episodes alone.

    Args:
        preset: only "practical" exists.
        arms: classes or functions that build agents from the keywords `layout`, `episodes` and
            `runs`. By default, `TrackingUCBVI` and `PredictiveOMD`.
        master_rate: the master's learning rate is this / sqrt(1 + its summed squared surprises).
        exploration: this / sqrt(t) of the weight, at most half, is kept for those other arms.
        thrifty: keep 1.9 times that share, divided by 1 + 8 (g / s)^2, where those arms lose g
            more in an episode and s is the spread of an episode's loss.
        pool_losses, solve_every: passed to the arms that take them, if given.

    The other arguments are those of `RobustOMD`.

    Example:
        >>> mdp = environments.decoy()
        >>> agent = agents.Ensemble(mdp.layout, 100, arms=[agents.PSRL, agents.WindowedOMD])
        >>> result = occupancy.run(mdp, agent, 100)
        >>> weight_on_psrl = result.measures["arm_0"][-1]
    """

    _feedback = (BANDIT,)
    _has_paper = False
    solver_counts = instances.solver_counts

    def __init__(
        self,
        layout: Layout,
        episodes: int | None,
        *,
        preset: str = "practical",
        arms: Sequence[Factory] | None = None,
        master_rate: float | None = None,
        exploration: float | None = None,
        thrifty: bool | None = None,
        pool_losses: bool = False,
        solve_every: int | None = None,
        **shared: Unpack[Common],
    ) -> None:
        super().__init__(layout, episodes, preset, shared)
        store = self._tables
        arms = (TrackingUCBVI, PredictiveOMD) if arms is None else arms
        if not isinstance(arms, Sequence) or not arms or not all(map(callable, arms)):
            raise ValueError(f"arms must be a list of classes or functions, got {arms!r}")
        self.master_rate = store.constant(
            "master_rate", master_rate, paper=3.0, practical=3.0, strict=True
        )
        self.exploration = store.constant("exploration", exploration, paper=10.0, practical=10.0)
        store.hold_added("thrifty", thrifty)
        offered = {
            "pool_losses": checked_flag("pool_losses", pool_losses) or None,
            "solve_every": solve_every,
            "differentiable": self.differentiable or None,
        }
        self._inner = tuple(
            Instances(
                arm,
                layout,
                self._built_for,
                {"runs": self.runs},
                preset=preset,
                seed=(self._seed + (number + 1) * 2**40) % 2**62,  # no two share draws
                options={name: value for name, value in offered.items() if takes(arm, name)},
                role=f"arm {number}",
            )
            for number, arm in enumerate(arms)
        )
        self.arms = nn.ModuleList(self._inner)
        for arm in self._inner:
            self._wrap(arm.tables, arm.mailboxes)
        store.hold_keys("master.draws.keys", self._seed, "ensemble")
        self._begin(_NAMES)

    def _start(self, run: RunView) -> EnsembleState:
        for arm in self._inner:
            arm.driven.restart(run.index, run["episodes"])
        return self._draw(run, *lift((0.0, 0.0, np.zeros(len(self._inner)))))

    def _choose(self, run: RunView, state: EnsembleState) -> Value:
        chosen = self._inner[0].driven.policy(run.index)
        for number, arm in enumerate(self._inner[1:], 1):
            chosen = where(state.playing >= number, arm.driven.policy(run.index), chosen)
        return chosen

    def _update(self, run: RunView, state: EnsembleState, episode: Episode) -> EnsembleState:
        drawn, t = one_hot(state.playing, len(self._inner)), run["played"]
        for number, arm in enumerate(self._inner):
            only(pick(drawn, number) + arm.listens, arm.driven.update, run.index, episode)
        loss = total(episode.losses)
        old = where(t > 1, state.mean, loss)
        surprise = loss - old
        mean = old + surprise * maximum(1 / t, 1 / _MEMORY)
        summed = state.summed + drawn * surprise / state.weights
        return self._draw(run, mean, state.surprises + surprise * surprise, summed)

    def _draw(self, run: RunView, mean: Value, surprises: Value, summed: Value) -> EnsembleState:
        """The log barrier's leader, as in Algorithm 3, at a rate that follows the surprises."""
        weights = barrier_weights(self.master_rate / sqrt(1 + surprises) * summed, 0.0)
        needy = np.array([not arm.listens for arm in self._inner])
        if needy.any():  # or an arm that fell behind would never have the data to recover
            share = minimum(self.exploration / sqrt(run["played"] + 1), 0.5)
            behind = maximum(total(summed * (needy / needy.sum() - weights)), 0)
            squared_gap = behind * behind / ((1 + surprises) * (run["played"] + 1))  # in variances
            is_thrifty = run["added.thrifty"] * run["played"]  # the first draw has no evidence
            share = share * where(is_thrifty, _GENEROUS / (1 + _THRIFT * squared_gap), 1)
            weights = (1 - share) * weights + share * (needy / needy.sum())
        playing = whole(choose(weights, uniform_draw(run["master.draws.keys"], run["played"])))
        return EnsembleState(mean, surprises, summed, weights, playing)

    def _report(self, run: RunView, state: EnsembleState) -> dict[str, Value]:
        return {f"arm_{number}": pick(state.weights, number) for number in range(len(self._inner))}
