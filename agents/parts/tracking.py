"""A model of the MDP that notices change, and optimistic planning in it.

Each row and each mean loss has a long model, from all that was seen since its last restart, and a
challenger, from the latest stretch that it has predicted better than the long model did. Page's
test decides when the challenger takes over.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from agents.base.arguments import Common, require_fit
from agents.base.store import Store
from agents.parts.borrowing import LossEstimate, copies_of, estimate_losses, transition_noise
from occupancy.rules.language import (
    Operand,
    Value,
    ceil,
    constant,
    exp,
    lift,
    log,
    maximum,
    minimum,
    over_outcomes,
    pick,
    sqrt,
    total,
    where,
)
from occupancy.rules.primitives.backups import ahead, in_layer, induce
from occupancy.rules.primitives.counts import (
    count,
    no_counts,
    on_links,
    on_pairs,
    relisted,
    row_totals,
    summed_by_row,
)
from occupancy.rules.protocol import Episode
from occupancy.rules.records import Counts, counts_named, groups_of, row_widths
from occupancy.rules.runs import RunView

_LEAST_VARIANCE = 1e-30  # the square root's slope stays finite
_LARGEST_HINT = 3.0  # of evidence, by which a pair goes stale sooner
_CERTAIN = 700.0  # more evidence, which a high threshold allows, would overflow exp


class Tracking(Common, total=False):
    """Of the agents with such a model. `TrackingUCBVI` explains each."""

    noise_scale: float | Tensor | None
    linear_scale: float | Tensor | None
    staleness: float | Tensor | None
    threshold: float | None
    pool: bool | None
    pool_losses: bool
    borrow: bool | None


class Tallies(NamedTuple):
    long: Operand
    challenger: Operand


class PageTest(NamedTuple):
    """Each table has an entry for each row."""

    evidence: Operand  # ln of how much better the challenger has predicted
    tried: Operand  # the last episode that visited it
    restarts: Operand  # one number for all


class ModelState(NamedTuple):
    counts: Counts  # the long model of the transitions
    challenger: Operand  # on the same links
    kernel_test: PageTest
    outcomes: Tallies  # [loss rows, 2]: the sums of 1 - loss and of the loss
    squares: Tallies
    loss_test: PageTest


MODEL_NAMES = ModelState(
    counts_named("transitions"),
    "challenger.counts",
    PageTest("kernel_test.evidence", "kernel_test.tried", "kernel_test.restarts"),
    Tallies("outcomes.long", "outcomes.challenger"),
    Tallies("squares.long", "squares.challenger"),
    PageTest("loss_test.evidence", "loss_test.tried", "loss_test.restarts"),
)


class OptimisticPlan(NamedTuple):
    greedy: Value
    value: Value  # of the start
    losses: list[Value]  # by layer: under the long model's kernel, these give the optimistic Q


class Tracker:
    """`practical` has the defaults of the four numbers. The best case of any loss or value is 0."""

    def __init__(self, store: Store, shared: Tracking, **practical: float) -> None:
        self._store = store
        given: dict[str, Any] = dict(shared)
        for name, default in practical.items():
            store.hold_scale(name, default if given[name] is None else given[name])
        require_fit(store.layout, store.runs, triples=False)
        self._loss_grouping = store.loss_grouping(shared["pool_losses"])
        pool = store.flag("pool", shared["pool"], practical=True)
        store.list_links(pool=pool)
        self._grouping = store.grouping
        self._copies = copies_of(self._loss_grouping, store.grouped(pool=pool, last=True))
        store.hold_added("borrow", shared["borrow"])

    def start(self) -> ModelState:
        rows, means = (np.zeros(len(row_widths(g))) for g in (self._grouping, self._loss_grouping))
        counts, outcomes = no_counts(self._grouping, self._store.room), np.zeros((len(means), 2))
        losses = Tallies(outcomes, outcomes), Tallies(means, means), PageTest(means, means, 0.0)
        return lift(ModelState(counts, counts.values, PageTest(rows, rows, 0.0), *losses))

    def observe(self, run: RunView, state: ModelState, episode: Episode) -> ModelState:
        state = self.observe_transitions(run, state, episode)
        return self.observe_losses(run, state, episode)

    def observe_transitions(self, run: RunView, state: ModelState, episode: Episode) -> ModelState:
        counts = count(self._grouping, state.counts, episode)
        old = Tallies._make(
            relisted(counts, state.counts._replace(values=values))
            for values in (state.counts.values, state.challenger)
        )
        arrivals = counts.values - old.long
        kernel_test, advance = _test(
            run,
            state.kernel_test,
            old,
            arrivals,
            even=on_links(counts, constant(1 / np.maximum(row_widths(self._grouping), 1))),
            summed=lambda table: row_totals(counts, table),
            spread=lambda table: on_links(counts, table),
        )
        long, challenger = advance(old, arrivals)
        return state._replace(
            counts=counts._replace(values=long), challenger=challenger, kernel_test=kernel_test
        )

    def observe_losses(self, run: RunView, state: ModelState, episode: Episode) -> ModelState:
        """A loss counts as a coin that shows 1 with that chance."""
        loss = episode.losses
        spared, suffered, squares = (
            summed_by_row(self._loss_grouping, episode, amounts)
            for amounts in (1 - loss, loss, loss * loss)
        )
        outcomes = where(_coin_faces(spared.shape[0]), suffered, spared)
        loss_test, advance = _test(
            run,
            state.loss_test,
            state.outcomes,
            outcomes,
            even=0.5,
            summed=over_outcomes,
            spread=lambda table: table,
        )
        return state._replace(
            outcomes=advance(state.outcomes, outcomes),
            squares=advance(state.squares, squares),
            loss_test=loss_test,
        )

    def prediction(self, run: RunView, state: ModelState) -> tuple[Value, Value]:
        """`[L, W, A]`: the mean loss since its last change, and whether anything is known of it."""
        mean, visits, _ = self._losses(run, state)
        return on_pairs(self._loss_grouping, mean), on_pairs(self._loss_grouping, visits >= 1)

    def _losses(self, run: RunView, state: ModelState) -> LossEstimate:
        tallies = over_outcomes(state.outcomes.long), _summed_losses(state.outcomes.long)
        return estimate_losses(*tallies, state.squares.long, self._copies, run["added.borrow"])

    def _waiting(self, t: Value, seen: Value) -> Callable[[int], Operand]:
        """For each layer, the untried pairs `[W, A]` whose turn it is not.

        A policy is fixed for an episode. So a pair that was hoped for in every layer, and that
        leads back to its state, would be played to the end of the episode.
        """
        grouping = self._grouping
        horizon, width, actions = grouping.available.shape
        if np.bincount(groups_of(grouping)).max() == 1:  # no state has a copy
            return lambda _: 0.0
        others = 1 - np.eye(actions)[:, None].repeat(width, 1)
        turn = t + actions - actions * ceil((t + 1) / actions)  # t mod A
        by_layer = [pick(np.roll(others, -k, 0), turn) for k in range(min(actions, horizon))]
        is_untried = seen <= 0
        return lambda k: (
            (k + 1 < horizon) * by_layer[k % actions] * in_layer(grouping, is_untried, k)
        )

    def plan(self, run: RunView, state: ModelState, stagger: Operand = None) -> OptimisticPlan:
        grouping, t = self._grouping, maximum(run["played"], 1)
        horizon, pairs = len(grouping.available), int(grouping.available.sum())
        h, fading = log(20 * pairs * t), run["_staleness"] / (pairs * sqrt(t))
        largest_odds = exp(_LARGEST_HINT)

        def weights(test: PageTest, n: Value) -> tuple[Value, Value]:
            """How far to move towards the challenger, and towards the best case."""
            odds = exp(minimum(test.evidence, _CERTAIN))
            stale = fading * (t - test.tried) * minimum(odds, largest_odds)
            return (odds - 1) / (odds + n), stale / (1 + stale)

        (mean, visits, squared_error), recent = self._losses(run, state), state.outcomes.challenger
        loss = _moved(
            mean - run["_noise_scale"] * sqrt(2 * h * squared_error),
            _summed_losses(recent) / (over_outcomes(recent) + 1),
            *weights(state.loss_test, visits),
        )

        counts, seen = state.counts, row_totals(state.counts)
        n, challenges = maximum(seen, 1), row_totals(counts, state.challenger)
        long = counts._replace(values=counts.values / on_links(counts, n))
        challenger = counts._replace(values=state.challenger / on_links(counts, challenges + 1))
        doubt = where(run["added.borrow"], transition_noise(grouping, counts), 1)
        per_row = (
            run["_noise_scale"] * sqrt(8 * h / n),
            where(seen, run["_linear_scale"] * doubt * h / n, 1),
            *weights(state.kernel_test, seen),
        )
        losses: list[Value] = []
        waiting = None if stagger is None else self._waiting(t, seen)

        def backup(k: int, values: Value) -> Value:
            noise, linear, doubt, stale = (in_layer(grouping, table, k) for table in per_row)
            future = ahead(grouping, long, k, values)
            variance = ahead(grouping, long, k, values * values) - future * future
            bonus = noise * sqrt(maximum(variance, _LEAST_VARIANCE)) + linear * (horizon - 1 - k)
            hoped = _moved(future - bonus, ahead(grouping, challenger, k, values), doubt, stale)
            q_values = in_layer(self._loss_grouping, loss, k) + hoped
            if waiting:
                q_values = where(stagger * waiting(k), horizon - k, q_values)
            losses.insert(0, q_values - future)
            return q_values

        greedy, values = induce(grouping, backup)
        return OptimisticPlan(greedy, pick(values, 0), losses)

    def changes(self, state: ModelState) -> Value:
        return state.kernel_test.restarts + state.loss_test.restarts

    def report(self, state: ModelState) -> dict[str, Value]:
        tests = {"kernel_changes": state.kernel_test, "loss_changes": state.loss_test}
        return {name: test.restarts for name, test in tests.items()}


def _test(
    run: RunView,
    test: PageTest,
    tallies: Tallies,
    new: Value,
    even: Operand,
    summed: Callable[[Value], Value],
    spread: Callable[[Value], Value],
) -> tuple[PageTest, Callable[[Tallies, Value], Tallies]]:
    """The test after an episode's `new` outcomes, and what it does to a pair of tallies.

    `summed` adds up each row's outcomes, `spread` does the reverse, and `even` is 1 / their number.
    """
    n, visits = summed(tallies.long), summed(new)
    expected = (tallies.long + even) / spread(n + 1)
    challenged = (tallies.challenger + even + expected) / spread(summed(tallies.challenger) + 2)
    evidence = maximum(test.evidence + summed(new * log(challenged / expected)), 0)
    has_changed = evidence > run["_threshold"] + log(maximum(n + visits, 1))
    evidence = where(has_changed, 0, evidence)

    def advance(old: Tallies, new: Value) -> Tallies:
        long, challenger = old.long + new, old.challenger + new
        return Tallies(
            where(spread(has_changed), challenger, long), where(spread(evidence), challenger, 0)
        )

    tried = where(visits, run["played"], test.tried)
    return PageTest(evidence, tried, test.restarts + total(has_changed)), advance


def _summed_losses(outcomes: Value) -> Value:
    return over_outcomes(outcomes * _coin_faces(outcomes.shape[0]))


def _coin_faces(rows: int) -> np.ndarray:
    return np.tile([0.0, 1.0], (rows, 1))


def _moved(value: Value, challenged: Value, doubt: Value, stale: Value) -> Value:
    value = value - doubt * maximum(value - challenged, 0)
    return value - stale * maximum(value, 0)
