"""What makes two runs the same: their settings, and fingerprints of what those point to."""

import contextlib
import inspect
import json
from collections.abc import Mapping
from typing import Any, NamedTuple

from occupancy.adversaries import Schedule
from occupancy.experiment._experiment import Experiment
from occupancy.experiment.storage._code import meaning, users_sources
from occupancy.experiment.storage._fingerprints import (
    AGENT_ARGUMENTS,
    AGENT_STATE,
    agent_fingerprints,
    fingerprint,
    plain_attributes,
    schedule_fingerprint,
    tables_fingerprint,
)

ENV_NAMES = ("env", "env.path", "env.name")
BUILT_TABLES = "env.built"  # of the MDP that a config built, which a random factory may not repeat
SCHEDULE_TABLES = "adversary.tables"
FOLLOW_EPISODES = (SCHEDULE_TABLES, AGENT_STATE, AGENT_ARGUMENTS)
_CODE = " (its code)"
_BATCH = ("runs", "seed", "episodes")  # attributes of an agent that are settings of the run


class Identity(NamedTuple):
    settings: dict[str, Any]  # dotted keys, such as agent.preset, and JSON values
    fingerprints: dict[str, str]  # of input files and users' code, under dotted keys too
    verbatim: Mapping[str, str] = {}  # of that code, comments and all

    def with_code(self, sources: Mapping[str, str | bytes]) -> "Identity":
        code = {f"{key}{_CODE}": fingerprint([meaning(text)]) for key, text in sources.items()}
        verbatim = {key: fingerprint([text]) for key, text in sources.items()}
        return Identity(self.settings, self.fingerprints | code, verbatim)

    def digest(self) -> str:
        return fingerprint([json.dumps([self._comparable(), self.fingerprints], sort_keys=True)])

    def as_recorded_in(self, earlier: "Identity") -> "Identity":
        """With the kinds of fingerprint that were taken then, where those differ."""
        fingerprints = dict(self.fingerprints)
        if BUILT_TABLES not in earlier.fingerprints:
            fingerprints.pop(BUILT_TABLES, None)
        else:  # until the MDP has been built, there is nothing to compare
            fingerprints.setdefault(BUILT_TABLES, earlier.fingerprints[BUILT_TABLES])
        if AGENT_ARGUMENTS in fingerprints and AGENT_STATE in earlier.fingerprints:
            del fingerprints[AGENT_ARGUMENTS]
            fingerprints[AGENT_STATE] = earlier.fingerprints[AGENT_STATE]
        if self.verbatim.keys() & earlier.fingerprints.keys():  # as the first release took them
            fingerprints = {k: v for k, v in fingerprints.items() if not k.endswith(_CODE)}
            fingerprints |= self.verbatim
        return self._replace(fingerprints=fingerprints)

    def differences(self, earlier: "Identity") -> list[str]:
        """In words, how this run differs from an earlier one."""
        now, then = self._comparable(), earlier._comparable()
        changes = [
            f"{key} was {_shown(then, key)} and is now {_shown(now, key)}"
            for key in {**then, **now}
            if _shown(then, key) != _shown(now, key)
        ]
        return changes or [
            self._change_of(key)
            for key in {**earlier.fingerprints, **self.fingerprints}
            if earlier.fingerprints.get(key) != self.fingerprints.get(key)
        ]

    def may_extend(self, earlier: "Identity") -> bool:
        """Whether it has more episodes, and is the same but for what an `Origin` compares."""
        now, then = (identity._comparable().get("episodes") for identity in (self, earlier))
        if not (isinstance(now, int) and isinstance(then, int) and now > then):
            return False
        shortened, other = (
            Identity(
                identity.settings | {"episodes": then},
                {k: v for k, v in identity.fingerprints.items() if k not in FOLLOW_EPISODES},
            )
            for identity in (self, earlier)
        )
        return not shortened.differences(other)

    def _change_of(self, key: str) -> str:
        """What it means that this fingerprint differs."""
        if key in self.settings:
            return f"the file {self.settings[key]} ({key}) has changed"
        if key == BUILT_TABLES:
            return (
                "env built another MDP this time, as one that draws at random does without a seed"
            )
        return f"{key.removesuffix(_CODE).replace('.', ' ', 1)} has changed"

    def _comparable(self) -> dict[str, Any]:
        """The settings but for file names: a file counts by its contents, wherever it lies."""
        return {
            k: v for k, v in with_whole_numbers(self.settings).items() if not k.endswith(".path")
        }


def identity_by_contents(experiment: Experiment, runs: int) -> Identity:
    """Without a config to compare, a run is known by the contents of its parts."""
    mdp, schedule, agent = experiment.mdp, experiment.schedule, experiment.agent
    unchanging = isinstance(schedule, Schedule) and schedule.counts.numel() == 1
    settings = {
        "env": repr(mdp),
        "adversary": "none" if unchanging else "custom",
        "agent": experiment.name,
        **{f"agent.{k}": v for k, v in plain_attributes(agent).items() if k not in _BATCH},
        "episodes": schedule.episodes,
        "seeds": runs,
        "seed": experiment.seed,
        "comparator_seconds": experiment.comparator_seconds,
    }
    fingerprints = {
        "env.tables": tables_fingerprint(mdp),
        SCHEDULE_TABLES: schedule_fingerprint(schedule),
        **agent_fingerprints(agent),
    }
    if experiment.reference is not None:
        fingerprints["reference.policy"] = fingerprint([experiment.reference])
    sources = users_sources("agent", type(agent).__module__)
    if type(agent).__module__ == "__main__":  # the rest of a script may change
        with contextlib.suppress(OSError, TypeError):  # a notebook keeps no source
            sources["agent.class"] = inspect.getsource(type(agent))
    return Identity(settings, fingerprints).with_code(sources)


def with_whole_numbers(settings: Mapping[str, Any]) -> dict[str, Any]:
    """So that 1e3 and 1000 are one setting."""
    return {
        key: int(value) if isinstance(value, float) and value.is_integer() else value
        for key, value in settings.items()
    }


def scenario_name(settings: Mapping[str, Any]) -> str:
    """Such as `decoy, adversary front`. A file's or a Gymnasium task's name is added."""
    env = " ".join(str(settings[key]) for key in ENV_NAMES if settings.get(key) is not None)
    return f"{env}, adversary {settings['adversary']}"


def _shown(settings: dict[str, Any], key: str) -> str:
    return json.dumps(settings[key], ensure_ascii=False) if key in settings else "not set"
