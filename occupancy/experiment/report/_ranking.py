"""Who has the least regret, who is level with it, and the sentences that say so."""

from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np

from occupancy.experiment._statistics import estimate, margin
from occupancy.experiment._words import Words
from occupancy.experiment.report._cells import Cell, brief_labels, grouped
from occupancy.experiment.report._trends import Trend

_MOST_SCENARIOS = 4  # that get a sentence each


def differences(cell: Cell, base: Cell) -> np.ndarray:
    """Of final regret, on the seeds that both have."""
    _, own, other = np.intersect1d(cell.seeds, base.seeds, return_indices=True)
    # A shared comparator cancels, so a difference is exact even where regret is a range.
    measure = "regret" if cell.is_watched else "cumulative_loss"
    return cell.measures[measure][-1, own] - base.measures[measure][-1, other]


def leaders(group: Sequence[Cell]) -> list[Cell]:
    """The cell of least mean regret, then those whose paired difference from it may be 0."""
    best = min(group, key=lambda cell: cell.regret)

    def is_level(cell: Cell) -> bool:
        gaps = differences(cell, best)
        return bool(len(gaps) and gaps.mean() <= np.nan_to_num(margin(gaps)) + 1e-9)

    return [best, *(cell for cell in group if cell is not best and is_level(cell))]


def best_value(trend: Trend, words: Words) -> tuple[str, bool]:
    """A sentence on a sweep of a learner's number, and whether the best is at the grid's edge."""
    best, *level = leaders(trend.cells)
    learner, scenario = best.learner_in(words, trend.key), best.scenario_in(words, trend.key)
    text = (
        f"{learner} on {scenario} is best with {words.setting(trend.key, best.shown[trend.key])}, "
        f"at a regret of {_regret(best)}."
    )
    if level:
        text += f" Level with that: {_joined([f'{cell.shown[trend.key]:g}' for cell in level])}."
    if is_at_edge := trend.is_at_edge(best):
        direction = "smaller" if best is trend.cells[0] else "larger"
        text += f" That is the edge of the grid, so try {direction} values."
    return text, is_at_edge


def findings(cells: Sequence[Cell], trends: Sequence[Trend], words: Words) -> Iterator[str]:
    groups = list(grouped(cells, Cell.scenario).values())
    if len(groups) > _MOST_SCENARIOS:
        yield _of_many_scenarios(groups, words)
    else:
        yield from (_of_one_scenario(group, words) for group in groups)
    yield from [best_value(t, words)[0] for t in trends if t.is_of_learner][:_MOST_SCENARIOS]


def _of_many_scenarios(groups: Sequence[Sequence[Cell]], words: Words) -> str:
    labels = brief_labels(groups, words)
    wins = Counter(labels[cell] for group in groups for cell in leaders(group))
    counts = _joined([f"{label} in {count}" for label, count in wins.most_common(3)])
    return f"Of {len(groups)} scenarios, the least regret or one level with it goes to {counts}."


def _of_one_scenario(group: Sequence[Cell], words: Words) -> str:
    labels = brief_labels([group], words)
    (best, *level), worst = leaders(group), max(group, key=lambda cell: cell.regret)
    claim = "the least regret," if len(group) > 1 else "a regret of"
    text = f"{best.scenario_in(words)}: {labels[best]} has {claim} {_regret(best)}."
    if level:
        text += f" Level with it: {'; '.join(labels[cell] for cell in level)}."
    if worst not in (best, *level):
        text += f" {labels[worst]} has the most, {_regret(worst)}."
    return text + " One seed cannot tell these apart." * (len(best.seeds) == 1 < len(group))


def _regret(cell: Cell) -> str:
    upper = None if cell.exact else cell.measures["regret_upper"][-1].mean()
    return estimate(cell.regret, float(margin(cell.measures["regret"][-1])), upper)


def _joined(items: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(items[:-1]), items[-1]]))
