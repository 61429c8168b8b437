"""UCBVI with the Bernstein bonus, of Azar, Osband and Munos, "Minimax Regret Bounds for
Reinforcement Learning" (ICML 2017), and a variant that allows for known amounts of corruption."""

import math
from typing import NamedTuple, Unpack

import numpy as np
from torch import Tensor

from agents.base.arguments import Common, PerRun
from agents.base.rule_agent import RuleAgent
from agents.parts.confidence import given_delta
from occupancy import Layout
from occupancy._base.checks import real_number, require_memory
from occupancy.rules.language import Operand, Value, lift, over_outcomes, pick, sqrt, total
from occupancy.rules.primitives.backups import Rewards, plan_optimistically
from occupancy.rules.primitives.counts import count, no_counts, on_pairs, summed_by_row
from occupancy.rules.primitives.learning import add_on_path
from occupancy.rules.protocol import Episode
from occupancy.rules.records import Counts, ValueBonus, counts_named
from occupancy.rules.runs import RunView

_BYTES_PER_PAIR = 200  # with the copies that an update and a checkpoint make


class UCBVIKeywords(Common, total=False):
    """Of both UCBVIs. `UCBVI` explains each."""

    noise_scale: float | Tensor | None
    linear_scale: float | Tensor | None
    correction_scale: float | Tensor | None
    monotone: bool | None
    tight_ranges: bool | None
    delta: float | None
    pool: bool | None
    pool_losses: bool


class UCBVIState(NamedTuple):
    counts: Counts
    visits: Operand
    rewards: Operand  # summed
    squares: Operand
    q_values: Operand
    greedy: Operand


_NAMES = UCBVIState(
    counts_named("transitions"), "visits", "rewards", "squares", "q_values", "greedy"
)


class UCBVI(RuleAgent):
    """Optimistic value iteration on the rewards 1 - loss, for an MDP that never changes.

    An argument left at None takes the preset's value. docs/algorithms.md has the bonus, and lists
    both presets.

    Args:
        noise_scale: a factor on the bonus's terms in the variance of the reward and the next value.
        linear_scale: a factor on its term in 1 / n.
        correction_scale: a factor on its term for the error of the next value.
        monotone: Q is capped and never rises. Otherwise only V is capped.
        tight_ranges: bound values by the steps that remain in place of L, and the variance of a
            reward by its estimate in place of 1 / 4.
        delta: the chance of failure in the bonus's logarithm.
        pool: share the counts of transitions, not of rewards, as `ConfidenceSet` does.
        pool_losses: share the rewards too. Use it only if they do not depend on the step.

    The other arguments are those of `RobustOMD`.

    Example:
        >>> mdp = environments.riverswim()
        >>> result = occupancy.run(mdp, agents.UCBVI(mdp.layout, 500, pool_losses=True), 500)
        >>> bool(result.regret < 0.5 * result.summary["uniform_regret"])
        True
    """

    _learns_from_others = True

    def __init__(
        self,
        layout: Layout,
        episodes: int | None,
        *,
        preset: str = "practical",
        **shared: Unpack[UCBVIKeywords],
    ) -> None:
        super().__init__(layout, episodes, preset, shared)
        store = self._tables

        def scale(name: str, given: float | Tensor | None, practical: float) -> float:
            return store.hold_scale(name, store.by_preset(given, paper=1.0, practical=practical))

        self._delta = given_delta(store, shared["delta"])
        self.delta = self._delta or 1 / store.longest
        self.noise_scale = scale("noise_scale", shared["noise_scale"], 0.35)
        self.linear_scale = scale("linear_scale", shared["linear_scale"], 0.003)
        self.correction_scale = scale("correction_scale", shared["correction_scale"], 0.0)
        self.monotone = store.flag("monotone", shared["monotone"], practical=False)
        self.tight_ranges = store.flag("tight_ranges", shared["tight_ranges"], practical=True)
        for name in ("delta", "monotone", "tight_ranges"):
            store.declare(name, getattr(self, name))
        require_memory(
            f"{self.runs:,} learners of horizon {layout.horizon:,} and width {layout.width:,}",
            self.runs * _BYTES_PER_PAIR * layout.available.numel(),
        )
        store.list_links(pool=store.flag("pool", shared["pool"], practical=True))
        self._loss_grouping = store.loss_grouping(shared["pool_losses"])
        self._pools_losses = shared["pool_losses"]
        self._allow_for(0.0, 0.0, 1.0)
        self._begin(_NAMES)

    def _allow_for(self, corruption: PerRun, loss_corruption: PerRun, widening: float) -> None:
        self._tables.hold("corruption", "corruption", corruption, factor=widening)
        self._tables.hold("loss_corruption", "loss_corruption", loss_corruption, factor=widening)

    def _log(self, episodes: int) -> float:
        layout, delta = self.layout, self._delta or 1 / episodes
        return math.log(5 * layout.states * layout.actions * episodes * layout.horizon / delta)

    def _start(self, run: RunView) -> UCBVIState:
        grouping = self._tables.grouping
        available = grouping.available
        nothing, most = np.zeros(available.shape), float(len(available)) * available
        first_action = 1.0 * (available & (available.cumsum(-1) == 1))
        counts = no_counts(grouping, self._tables.room)
        return lift(UCBVIState(counts, nothing, nothing, nothing, most, first_action))

    def _choose(self, run: RunView, state: UCBVIState) -> Value:
        return state.greedy

    def _update(self, run: RunView, state: UCBVIState, episode: Episode) -> UCBVIState:
        grouping, seen = self._tables.grouping, 1 - episode.losses
        counts = count(grouping, state.counts, episode)
        visits = self._add(state.visits, episode, np.ones(seen.shape))
        rewards = self._add(state.rewards, episode, seen)
        squares = self._add(state.squares, episode, seen * seen)
        q_values, greedy = plan_optimistically(
            grouping,
            counts,
            Rewards(visits, rewards, squares),
            state.q_values,
            self._bonus(run),
            monotone=self.monotone,
            tight_ranges=self.tight_ranges,
        )
        return UCBVIState(counts, visits, rewards, squares, q_values, greedy)

    def _bonus(self, run: RunView) -> ValueBonus:
        layout, log = self.layout, run.tuned(self._log)
        size = float(100**2 * layout.horizon**3 * layout.states**2 * layout.actions)
        return ValueBonus(
            reward_noise=run["_noise_scale"] * sqrt(2 * log),
            reward_linear=run["loss_corruption"],
            noise=run["_noise_scale"] * sqrt(8 * log),
            correction=run["_correction_scale"] * math.sqrt(8),
            linear=run["_linear_scale"] * 14 * log / 3 + run["corruption"],
            unsettled=size * (log * log),
        )

    def _add(self, table: Value, episode: Episode, amounts: Operand) -> Value:
        if not self._pools_losses:
            return add_on_path(table, episode, amounts)
        grouping = self._loss_grouping
        return table + on_pairs(grouping, summed_by_row(grouping, episode, amounts))

    def _report(self, run: RunView, state: UCBVIState) -> dict[str, Value]:
        values = over_outcomes(pick(state.greedy, 0) * pick(state.q_values, 0))
        return {
            "optimistic_loss": self.layout.horizon - total(values),
            "pairs_visited": total(state.visits > 0) / int(self._tables.grouping.available.sum()),
        }


class RobustUCBVI(UCBVI):
    """`UCBVI`, whose bonus gains (L C + C^L) / n. It is this package's own, and has no proof.

    Args:
        corruption: C, a bound on C^P. A number or `[runs]`.
        loss_corruption: a bound on C^L. A number or `[runs]`.
        widening: a factor on both.

    The other arguments are those of `UCBVI`.

    Example:
        >>> mdp = environments.decoy()
        >>> agent = agents.RobustUCBVI(mdp.layout, episodes=200, corruption=36.0)
        >>> result = occupancy.run(mdp, agent, 200, adversary=adversaries.Front(budget=36.0))
    """

    def __init__(
        self,
        layout: Layout,
        episodes: int | None,
        *,
        corruption: PerRun = 0.0,
        loss_corruption: PerRun = 0.0,
        preset: str = "practical",
        widening: float | None = None,
        **shared: Unpack[UCBVIKeywords],
    ) -> None:
        super().__init__(layout, episodes, preset=preset, **shared)
        widening = self._tables.by_preset(widening, paper=1.0, practical=1 / layout.horizon**2)
        self._widening = real_number("widening", widening)
        self._allow_for(corruption, loss_corruption, self._widening)

    def _retell(self, run: Value, corruption: Value, loss_corruption: Value) -> None:
        """For a rule that drives this agent."""
        told = {"corruption": corruption, "loss_corruption": loss_corruption}
        self._runs.write(run, {name: self._widening * c for name, c in told.items()})
