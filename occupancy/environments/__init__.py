"""Built-in MDPs, and ways to bring your own."""

from occupancy.environments._adapter import StepAdapter
from occupancy.environments._builtin import (
    combination_lock,
    decoy,
    deep_sea,
    garnet,
    gridworld,
    riverswim,
    six_arms,
)
from occupancy.environments._gymnasium import from_gymnasium, gymnasium_task
from occupancy.environments._intervals import IntervalMDP
from occupancy.environments._unrolling import unroll
from occupancy.environments.formats._files import example, read_interval_mdp, read_mdp, save_mdp
from occupancy.environments.formats._log import estimate_mdp

__all__ = [
    "IntervalMDP",
    "StepAdapter",
    "combination_lock",
    "decoy",
    "deep_sea",
    "estimate_mdp",
    "example",
    "from_gymnasium",
    "garnet",
    "gridworld",
    "gymnasium_task",
    "read_interval_mdp",
    "read_mdp",
    "riverswim",
    "save_mdp",
    "six_arms",
    "unroll",
]
