"""Which settings make an adversary's first episodes depend on the length of the run."""

from occupancy.adversaries._adversary import Burst, Drift, Front, Periodic, Scattered
from occupancy.adversaries._losses import (
    DeceptiveLosses,
    DriftingLosses,
    ShrinkingGapLosses,
    SwitchingLosses,
)

_SPREAD_OVER_THE_RUN = {
    Scattered: "adversary=scattered",
    Periodic: "adversary=periodic",
    DriftingLosses: "adversary/losses=drifting",
    DeceptiveLosses: "adversary/losses=deceptive",
    ShrinkingGapLosses: "adversary/losses=shrinking_gap",
}


def keys_that_follow_episodes(adversary: object) -> tuple[str, ...]:
    """As the command spells them, each with the reason."""
    losses = getattr(adversary, "losses", None)
    left_open = {
        "adversary.episodes": (
            isinstance(adversary, Front | Drift)
            and adversary.episodes is None
            and (adversary.budget is None or isinstance(adversary, Drift))
        ),
        "adversary.start": isinstance(adversary, Burst) and adversary.start is None,
        "adversary.period": isinstance(adversary, Periodic) and adversary.period is None,
        "adversary.losses.period": isinstance(losses, SwitchingLosses) and losses.period is None,
    }
    keys = [
        f"{key} is null, and so a share of the run" for key, found in left_open.items() if found
    ]
    spread = [
        key
        for kind, key in _SPREAD_OVER_THE_RUN.items()
        if isinstance(adversary, kind) or isinstance(losses, kind)
    ]
    return (*keys, *(f"{key} is spread over the whole run" for key in spread))
