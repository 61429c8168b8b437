"""The paper's log barrier and upper occupancies, around a prediction of the losses.

Mirror descent is written as the leader of summed advantages, each under the kernel of its episode.
So a change in the model moves the policy gradually, which is what an ambush cannot exploit. The
algorithm is this package's own, and has no proof.
"""

from typing import NamedTuple, Unpack

import numpy as np
from torch import Tensor

from agents.base.rule_agent import RuleAgent
from agents.parts import confidence, descent
from agents.parts.confidence import SET_NAMES, Confidence, SetState, WithSet, empirical
from agents.parts.estimate import weighted_losses
from agents.parts.tracking import MODEL_NAMES, ModelState, Tracker, Tracking
from occupancy import KernelPolytope, Layout
from occupancy._base.checks import whole_number
from occupancy.projection.solver.constants import BARRIER
from occupancy.rules.language import (
    Operand,
    Value,
    is_multiple,
    lift,
    minimum,
    sqrt,
    stack,
    total,
    when,
    where,
)
from occupancy.rules.primitives.descent import ITERATE, RunIterate, Terms, leader, spread_evenly
from occupancy.rules.primitives.learning import along_path
from occupancy.rules.primitives.polytopes import advantages, estimated
from occupancy.rules.protocol import Episode
from occupancy.rules.records import Intervals
from occupancy.rules.runs import RunView

_LESS_HASTE, _MORE_STALENESS = 6.0, 0.1  # see `cautious`
_PAIRS_PER_TRUST, _MOST_TRUST = 6.0, 10.0  # the barrier pays to explore each pair
_COUNTLESS = 2.0**80  # the visits that a known kernel is worth


class PredictiveState(NamedTuple):
    model: ModelState
    bounds: Intervals
    epoch: Operand
    summed: Operand  # of the estimates' advantages
    surprises: Operand  # the sum of (loss - prediction)^2
    calm: Operand  # the episodes since the model last saw a change
    iterate: RunIterate

    @property
    def confidence(self) -> SetState:
        """The set rests on the model's counts."""
        return SetState(self.model.counts, self.bounds, self.epoch)


_NAMES = PredictiveState(
    MODEL_NAMES, SET_NAMES.bounds, SET_NAMES.epoch, "total", "surprise", "calm", ITERATE
)


class _Cautious(RunView):
    """A run whose options are as `cautious` leaves them. A loaded state may have it off."""

    def __init__(self, run: RunView, pairs: int) -> None:
        vars(self).update(vars(run))
        self._changes = {  # a factor and an addend
            "_rate_scale": (1 / _LESS_HASTE, 0.0),
            "_trust": (min(1 + pairs / _PAIRS_PER_TRUST, _MOST_TRUST), 0.0),
            "_staleness": (1.0, _MORE_STALENESS),
        }

    def __getitem__(self, name: str) -> Value:
        given = super().__getitem__(name)
        if name not in self._changes:
            return given
        factor, addend = self._changes[name]
        return where(self["added.cautious"], factor * given + addend, given)


class PredictiveOMD(RuleAgent):
    """The log barrier's leader, on loss estimates with a control variate.

    It is told nothing, and has no proof. An argument left at None takes the value that
    docs/algorithms.md lists.

    Args:
        rate_scale: the learning rate is this * sqrt(pairs / the sum of the squared surprises).
        max_learning_rate: the cap on that rate.
        trust: the prediction is taken to hold for this many times as long as it has held.
        cautious: a sixth of that rate, 1 + pairs / 6 times that trust but at most ten times, and
            0.1 more staleness. A short attack then cannot throw the policy so far that an ambush
            stops paying for it, and a pair that it has spoilt is tried again.
        width_scale: a factor on the widths of the set behind the upper occupancy.
        solve_every: the policy changes once in this many episodes. It saves time on large MDPs.
        kernel: see `RobustOMD`. The model then has these transitions for good.

    The other arguments are those of `TrackingUCBVI`.

    Example:
        >>> mdp = environments.decoy()
        >>> result = occupancy.run(mdp, agents.PredictiveOMD(mdp.layout, 500, runs=4), 500)
        >>> bool(result.regret.mean() < 0.5 * result.summary["uniform_regret"])
        True
    """

    _has_paper = False
    covers = confidence.covers
    solver_counts = descent.solver_counts

    def __init__(
        self,
        layout: Layout,
        episodes: int | None,
        *,
        preset: str = "practical",
        rate_scale: float | Tensor | None = None,
        max_learning_rate: float | None = None,
        trust: float | Tensor | None = None,
        cautious: bool | None = None,
        width_scale: float | Tensor = 1.0,
        solve_every: int = 1,
        kernel: Tensor | KernelPolytope | bool | None = False,
        **shared: Unpack[Tracking],
    ) -> None:
        super().__init__(layout, episodes, preset, shared)
        store = self._tables
        self._model = Tracker(
            store, shared, noise_scale=0.1, linear_scale=0.005, staleness=0.0, threshold=4.0
        )
        store.hold_scale("rate_scale", 1.5 if rate_scale is None else rate_scale, strict=True)
        store.hold_scale("trust", 1.0 if trust is None else trust)
        store.hold_added("cautious", cautious)
        self.max_learning_rate = store.constant(
            "max_learning_rate", max_learning_rate, paper=10.0, practical=10.0, strict=True
        )
        period = whole_number("solve_every", solve_every, least=1)
        self.solve_every = store.declare("solve_every", period)
        self._set = Confidence(
            store, WithSet(width_scale=width_scale, pool=shared["pool"], kernel=kernel)
        )
        self._pairs = int(self._set.grouping.available.sum())
        self._begin(_NAMES)

    def _start(self, run: RunView) -> PredictiveState:
        first, evenly = self._set.start(run), spread_evenly(self._set.grouping, triples=False)
        sums = lift((np.zeros(self.layout.pair_shape), 0.0, 0.0))
        model = self._model.start()
        if self._set.is_known:
            known = self._set.known(run)
            model = model._replace(counts=known._replace(values=_COUNTLESS * known.values))
        return PredictiveState._make([model, *first[1:], *sums, evenly])

    def _choose(self, run: RunView, state: PredictiveState) -> Value:
        return state.iterate.policy

    def _update(self, run: RunView, state: PredictiveState, episode: Episode) -> PredictiveState:
        options = _Cautious(run, self._pairs)
        pi = episode.played(self._choose(run, state))
        u = self._set.upper_reach(state.confidence, pi, episode)
        m, is_known = (along_path(t, episode) for t in self._model.prediction(run, state.model))
        surprise = (episode.losses - m) * is_known
        correction = weighted_losses(episode._replace(losses=surprise), u * pi)

        model = self._model.observe_losses(run, state.model, episode)
        if not self._set.is_known:
            model = self._model.observe_transitions(run, model, episode)
        polytope = estimated(self._set.grouping, model.counts, empirical(model.counts))
        optimistic = stack(self._model.plan(options, model).losses)  # the prediction less a bonus
        has_changed = self._model.changes(model) > self._model.changes(state.model)
        plausible = self._plausible(run, state, model)
        state = PredictiveState(
            model,
            plausible.bounds,
            plausible.epoch,
            summed=state.summed + advantages(polytope, pi, optimistic + correction),
            surprises=state.surprises + total(surprise * surprise),
            calm=where(has_changed, 0, state.calm + 1),
            iterate=state.iterate,
        )

        def step() -> RunIterate:
            foreseen = options["_trust"] * state.calm * optimistic
            cost = self._eta(run, state) * (state.summed + foreseen)
            return leader(polytope, cost, Terms((BARRIER,), (1.0,)), state.iterate)

        is_due = is_multiple(run["played"], self.solve_every)
        return state._replace(iterate=when(is_due, step, state.iterate))

    def _plausible(self, run: RunView, state: PredictiveState, model: ModelState) -> SetState:
        """An epoch also ends when a row of the kernel has changed."""
        counted = state._replace(model=model).confidence
        has_changed = model.kernel_test.restarts > state.model.kernel_test.restarts
        has_ended = has_changed + self._set.has_grown(run, counted)
        return when(has_ended, lambda: self._set.open_epoch(run, counted), counted)

    def _eta(self, run: RunView, state: PredictiveState) -> Value:
        scale = _Cautious(run, self._pairs)["_rate_scale"]
        rate = scale * sqrt(self._pairs / (state.surprises + 1e-30))
        return minimum(rate, self.max_learning_rate)

    def _report(self, run: RunView, state: PredictiveState) -> dict[str, Value]:
        return {
            "learning_rate": self._eta(run, state),
            **self._model.report(state.model),
            **self._set.report(state.confidence),
        }
