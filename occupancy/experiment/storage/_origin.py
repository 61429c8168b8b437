"""What a run began with, so that a longer run can tell whether its first episodes are that run."""

import copy
from collections.abc import Iterator
from typing import Any, NamedTuple, Self

import numpy as np

from occupancy.adversaries import ReactiveSchedule, Schedule
from occupancy.experiment.storage._fingerprints import agent_fingerprints, fingerprint


class Origin(NamedTuple):
    episodes: int
    schedule: str  # a digest of each of those episodes' kernel and losses
    agent: str  # of the fresh agent

    @classmethod
    def of(cls, schedule: Schedule | ReactiveSchedule, fresh_agent: Any, episodes: int) -> Self:
        (agent,) = agent_fingerprints(fresh_agent).values()
        contents = _contents(schedule, episodes) if isinstance(schedule, Schedule) else ()
        return cls(episodes, fingerprint(contents), agent)

    def differs_in_bernoulli_alone(self, schedule: Schedule) -> bool:
        other = copy.copy(schedule)
        other.bernoulli = not schedule.bernoulli
        return self.schedule == fingerprint(_contents(other, other.episodes))


def _contents(schedule: Schedule, episodes: int) -> Iterator[bytes]:
    """By what the entries hold, as a longer schedule may number them in another way."""
    members, runs = schedule._kernels.members, schedule.losses.shape[1]
    kernels = [
        fingerprint(
            a.tobytes() for kernel in members[first : first + runs] for a in kernel.arrays()
        )
        for first in range(0, len(members), runs)
    ]
    losses = [fingerprint([table, schedule.bernoulli]) for table in schedule.losses]
    digests = [np.array([int(d, 16) for d in found], np.uint64) for found in (kernels, losses)]
    for indices in schedule._index_blocks(0, episodes):
        for table, index in zip(digests, indices, strict=True):
            yield table[index].tobytes()
