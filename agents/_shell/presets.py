"""Choosing between the presets, and the constants that several agents' presets share."""

import math
from typing import TypeVar

from occupancy import Layout

Choice = TypeVar("Choice")

PRACTICAL_DELTA = 0.05


def checked_preset(preset: str) -> str:
    if not isinstance(preset, str) or preset not in ("paper", "practical"):
        raise ValueError(f"preset must be 'paper' or 'practical', got {preset!r}")
    return preset


def only_practical(agent: str, preset: str) -> str:
    if checked_preset(preset) == "paper":
        raise ValueError(f"{agent} comes from no paper, so its only preset is 'practical'")
    return preset


def by_preset(preset: str, given: Choice | None, *, paper: Choice, practical: Choice) -> Choice:
    """The value given, or else that of a checked preset."""
    if given is not None:
        return given
    return paper if preset == "paper" else practical


def log_iota(layout: Layout, episodes: int, delta: float) -> float:
    """The paper's logarithmic factor, ln(S A T / delta)."""
    return math.log(layout.states * layout.actions * episodes / delta)
