"""A run's summary, as numbers with confidence intervals and in words."""

import functools
import math
import os
import platform
import sys
from collections.abc import Sequence
from importlib import metadata
from typing import Any

import numpy as np
import torch

from occupancy._base.devices import on_host
from occupancy.adversaries import Schedule
from occupancy.adversaries._corruption import Corruption
from occupancy.adversaries._schedule import attacked_in_any
from occupancy.environments._mdp import MDP
from occupancy.experiment._ledger import Ledger
from occupancy.experiment.storage._format import FORMAT_VERSION


@on_host
def summarise(
    mdp: MDP,
    occurred: Sequence[Schedule],
    agent: Any,
    ledger: Ledger,
    measures: dict[str, np.ndarray],
    *,
    name: str,
    seed: int,
) -> dict[str, Any]:
    """There is one schedule for all runs, or one for each."""
    final = {measure: values[-1] for measure, values in measures.items()}
    runs = len(final["regret"])
    value, is_exact, pooled, loss = zip(*(own.corruption() for own in occurred), strict=True)
    corruption = Corruption(torch.cat(value), all(is_exact), torch.cat(pooled), torch.cat(loss))
    of_instance = {
        "uniform_regret": final.pop("uniform_regret"),
        "corruption": corruption.value,
        "pooled_corruption": corruption.pooled,
        "loss_corruption": corruption.loss,
        "optimal_return": mdp.optimal_return(),
    }
    instance = {key: torch.as_tensor(v, dtype=torch.float64) for key, v in of_instance.items()}
    counts = agent.solver_counts() if hasattr(agent, "solver_counts") else {}
    preset = getattr(agent, "preset", None)
    return {
        "format_version": FORMAT_VERSION,
        "agent": name,
        "preset": preset if isinstance(preset, str) else None,
        "episodes": occurred[0].episodes,
        "seeds": list(range(seed, seed + runs)),
        **{measure: _over_seeds(values) for measure, values in final.items()},
        **{key: values.mean().item() for key, values in instance.items()},
        "corruption_exact": bool(corruption.exact),
        "instance_per_seed": {key: v.expand(runs).tolist() for key, v in instance.items()},
        "comparator": {
            "exact": bool(ledger.comparators.exact),
            "lower": float(ledger.comparators.lower.mean()),
            "upper": float(ledger.comparators.upper.mean()),
        },
        "attacked": [[int(start), int(stop)] for start, stop in attacked_in_any(occurred)],
        "solver": {key: int(torch.as_tensor(count).sum()) for key, count in counts.items()},
        "warnings": _warnings(ledger),
        "versions": dict(_versions()),
    }


def in_words(summary: dict[str, Any]) -> str:
    regret, seeds, upper = summary["regret"], summary["seeds"], _upper_end(summary)
    which = f"seeds {seeds[0]} to {seeds[-1]}" if len(seeds) > 1 else f"seed {seeds[0]}"
    interval = " (mean and 95% interval)" if len(seeds) > 1 else ""
    uniform = summary["uniform_regret"]
    lines = [
        f"{_who(summary)} played {summary['episodes']:,} episodes with {which}.",
        f"Its regret is {_mean(regret, upper)}{interval}.",
    ]
    if upper is not None:
        lines.append(
            "That is a range, because the best fixed policy was not proved best in the time "
            "allowed (comparator_seconds)."
        )
        most = uniform + upper - regret["mean"]
        lines.append(f"Uniform play's regret is {estimate(uniform, None, most)}.")
    elif uniform > 1e-9:
        lines.append(
            f"That is {regret['mean'] / uniform:.3f} of uniform play's {estimate(uniform)}."
        )
    else:
        lines.append(f"Uniform play's regret is {estimate(uniform)}.")
    if "clean_regret" in summary and (summary["corruption"] or summary["loss_corruption"]):
        lines.append(f"On the uncorrupted MDP its regret is {_mean(summary['clean_regret'])}.")
    if "reference_regret" in summary:
        lines.append(f"Against the reference its regret is {_mean(summary['reference_regret'])}.")
    bound = "" if summary["corruption_exact"] else "at most "
    lines += [
        f"Its cumulative loss is {estimate(summary['cumulative_loss']['mean'])}, and its dynamic "
        f"regret {estimate(summary['dynamic_regret']['mean'])}.",
        f"The corruption is {bound}{estimate(summary['corruption'])} in the transitions (C^P) and "
        f"{estimate(summary['loss_corruption'])} in the losses (C^L).",
        f"The MDP's optimal return is {summary['optimal_return']:.6f}.",
    ]
    return "\n".join([*lines, *(f"Warning: {warning}" for warning in summary["warnings"])])


def in_brief(summary: dict[str, Any]) -> str:
    warnings = "".join(f"\n  Warning: {warning}" for warning in summary["warnings"])
    return f"{_who(summary)} has regret {_mean(summary['regret'], _upper_end(summary))}{warnings}"


def _who(summary: dict[str, Any]) -> str:
    return agent_label(summary["agent"], summary["preset"] and f"preset {summary['preset']}")


def _upper_end(summary: dict[str, Any]) -> float | None:
    """Of the mean regret, if that is a range."""
    return None if summary["comparator"]["exact"] else summary["regret_upper"]["mean"]


def _mean(measure: dict[str, Any], upper: float | None = None) -> str:
    return estimate(measure["mean"], measure["margin"], upper)


def _over_seeds(values: np.ndarray) -> dict[str, Any]:
    half_width = float(margin(values)) if len(values) > 1 else None
    return {"mean": float(values.mean()), "margin": half_width, "per_seed": values.tolist()}


def _warnings(ledger: Ledger) -> list[str]:
    widths = ledger.diagnostics.get("set_width")
    if widths is None or not (stuck := int((widths >= 1 - 1e-12).all(0).sum())):
        return []
    return [
        f"the confidence set never shrank in {stuck} of {widths.shape[1]} seeds, so there the "
        f"agent learnt nothing of the transitions. Try more episodes, the practical preset, or "
        f"a smaller corruption or width_scale."
    ]


@functools.cache
def _versions() -> dict[str, str]:
    versions = {"python": platform.python_version()}
    for package in ("occupancy", "torch", "numpy", "numba", "scipy"):
        try:
            versions[package] = metadata.version(package)
        except metadata.PackageNotFoundError:  # a checkout on the path
            versions[package] = "not installed"
    return versions


def agent_label(agent: str, preset: str | None) -> str:
    """As a user types it, to pick a learner."""
    return agent if preset is None else f"{agent} ({preset})"


LEVEL = 0.95


def margin(samples: np.ndarray) -> np.ndarray:
    """Half the width of Student's interval for the mean over the last axis; NaN for one seed."""
    from scipy.special import stdtrit

    count = samples.shape[-1]
    if count < 2:
        return np.full(samples.shape[:-1], np.nan)
    return stdtrit(count - 1, (1 + LEVEL) / 2) * samples.std(-1, ddof=1) / np.sqrt(count)


def decimals_for(size: float) -> int:
    """So that a number of this size has four digits."""
    return max(0, 3 - math.floor(math.log10(size))) if size > 1e-9 else 0


def estimate(
    mean: float,
    half_width: float | None = None,
    upper: float | None = None,
    decimals: int | None = None,
) -> str:
    """`12.00 ± 3.00`, or `12.00 to 15.00 ± 3.00` for a range, and never with an exponent."""
    spread = None if half_width is None or math.isnan(half_width) else half_width
    if decimals is None:
        decimals = decimals_for(max(abs(mean), abs(upper or 0), spread or 0))

    def text(value: float) -> str:
        return f"{value:z,.{decimals}f}"

    centre = text(mean) if upper is None else f"{text(mean)} to {text(upper)}"
    return centre if spread is None else f"{centre} ± {text(spread)}"


def show(*paragraphs: str) -> None:
    """Print at once. The work goes on if the reader has left, as `head` does."""
    try:
        print(*paragraphs, sep="\n\n", flush=True)
    except BrokenPipeError:
        with open(os.devnull, "w") as nowhere:
            os.dup2(nowhere.fileno(), sys.stdout.fileno())
