"""What a finished experiment returns."""

from dataclasses import dataclass, field
from typing import Any

from torch import Tensor

from occupancy.adversaries._replay import Frozen, Replay


@dataclass(frozen=True)
class Result:
    """What `occupancy.run` returns: the contents of a run's folder.

    Attributes:
        summary: a dictionary, as in the folder's summary.json.
        episodes: `[n]`, the episodes that were recorded, counted from 1.
        measures: `[n, runs]` tensors by name: "regret", "regret_upper", "cumulative_loss",
            "dynamic_regret", "uniform_regret", "clean_regret", "reference_regret" if a reference
            was given, and the agent's diagnostics.
        policy: `[runs, L, W, A]`, after the last episode.

    Example:
        >>> mdp = environments.decoy()
        >>> result = occupancy.run(mdp, agents.Uniform(mdp.layout, 100, runs=2), 100)
        >>> result.regret.round(decimals=6).tolist(), int(result.episodes[-1])
        ([43.05, 43.05], 100)
    """

    summary: dict[str, Any]
    episodes: Tensor = field(repr=False)
    measures: dict[str, Tensor] = field(repr=False)
    policy: Tensor = field(repr=False)
    _attack: Frozen | None = field(default=None, repr=False, compare=False)

    @property
    def regret(self) -> Tensor:
        """The regret at the last episode, `[runs]`.

        If the best fixed policy was not proved best, this is the lower end of a range.
        """
        return self.measures["regret"][-1]

    def frozen(self, run: int = 0) -> Replay:
        """What a watching adversary played against one run, as an adversary who does not watch.

        Args:
            run: which run, counted from 0.

        Example:
            >>> mdp, chaser = environments.decoy(), adversaries.Chaser(patterns=2)
            >>> first = occupancy.run(mdp, agents.UCBVI(mdp.layout, 50), 50, adversary=chaser)
            >>> replay = first.frozen(run=0)
            >>> again = occupancy.run(mdp, agents.PSRL(mdp.layout, 50), 50, adversary=replay)
        """
        if self._attack is None:
            raise ValueError("this run's adversary did not watch, so it can be used again as it is")
        return Replay(run=run, _arrays=self._attack)
