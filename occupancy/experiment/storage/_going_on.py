"""Whether an experiment may go on from a folder's run, by what that run began with."""

import contextlib
import copy
import warnings

from occupancy.adversaries import ReactiveSchedule, Schedule
from occupancy.adversaries._dependence import keys_that_follow_episodes
from occupancy.adversaries._ended import without_ends
from occupancy.environments._mdp import require_visible_rewards
from occupancy.experiment._experiment import Experiment
from occupancy.experiment.storage._checkpoint import SPARES_ENDS, read_checkpoint
from occupancy.experiment.storage._fingerprints import schedule_fingerprint
from occupancy.experiment.storage._folder import AnotherRunError, RunFolder
from occupancy.experiment.storage._identity import SCHEDULE_TABLES
from occupancy.experiment.storage._origin import Origin

_REVIVED = (
    "it is from an earlier release, in which this adversary moved or charged episodes that had "
    "ended. It no longer does, so the schedule has changed"
)


def _revived_tables(experiment: Experiment) -> str | None:
    """The digest that the schedule had while adversaries ignored ends, if that is another."""
    mdp, schedule, adversary = experiment.mdp, experiment.schedule, experiment.adversary
    maker = adversary if hasattr(adversary, "schedule") else schedule._maker
    if maker is not None and mdp.end_states:
        with contextlib.suppress(ValueError), warnings.catch_warnings(action="ignore"):
            then = schedule_fingerprint(maker.schedule(without_ends(mdp), schedule.episodes))
            return None if then == schedule_fingerprint(schedule) else then
    return None


def is_finished(experiment: Experiment, folder: RunFolder) -> bool:
    """`folder.finished()`, for an identity that holds the digest of the schedule."""
    try:
        return folder.finished()
    except AnotherRunError as refusal:
        if (tables := _revived_tables(experiment)) is None:
            raise
        earlier, now = copy.copy(folder), folder.identity
        earlier.identity = now._replace(fingerprints=now.fingerprints | {SCHEDULE_TABLES: tables})
        try:
            is_complete = earlier.finished()
        except AnotherRunError:
            raise refusal from None
    if not is_complete:
        raise folder.holds_another_run(_REVIVED)
    warnings.warn(f"{folder.path} is returned as it was played: {_REVIVED}", stacklevel=3)
    return True


def require_playable(experiment: Experiment, folder: RunFolder) -> None:
    """All that is refused before the folder is claimed, which may clear it."""
    _require_spared_ends(experiment, folder)
    _require_extensible(experiment, folder)
    if folder.state_to_go_on_from() is None:  # a run that has begun may finish
        require_visible_rewards(experiment.mdp)


def _require_spared_ends(experiment: Experiment, folder: RunFolder) -> None:
    """Refuse to go on from a state that was reached by reviving or charging ended episodes."""
    if not experiment.mdp.end_states or (path := folder.state_to_go_on_from()) is None:
        return
    if SPARES_ENDS in (state := read_checkpoint(path, *folder.digests())):
        return
    schedule, then = experiment.schedule, state.get("origin")
    is_same = (  # as a shorter run may be, even if the longer one is not
        then
        and isinstance(schedule, Schedule)
        and then["episodes"] <= schedule.episodes
        and then["schedule"] == Origin.of(schedule, experiment.agent, then["episodes"]).schedule
    )
    if not is_same and _revived_tables(experiment):
        raise folder.holds_another_run(_REVIVED)


def require_same_observations(experiment: Experiment, folder: RunFolder) -> None:
    """An identity leaves out a schedule's `bernoulli`, so only the saved origin can tell."""
    schedule, path = experiment.schedule, folder.latest_state()
    if path is None or not isinstance(schedule, Schedule):
        return
    try:
        then = Origin(**read_checkpoint(path, folder.identity.digest())["origin"])
    except (ValueError, KeyError):  # a finished run needs no state, and another is told later
        return
    if then.differs_in_bernoulli_alone(schedule):
        now = schedule.bernoulli
        raise folder.holds_another_run(f"adversary.bernoulli was {not now} and is now {now}")


def _require_extensible(experiment: Experiment, folder: RunFolder) -> None:
    """If the folder holds a shorter run, refuse unless that is how this one begins."""
    if folder.shorter is None:
        return
    if isinstance(experiment.schedule, ReactiveSchedule):
        raise folder.not_extensible("a run against an adversary who watches cannot be extended")
    agent, path = experiment.agent, folder.latest_state()
    if path is None or "origin" not in (state := read_checkpoint(path, *folder.digests())):
        raise folder.not_extensible("it has kept no state to go on from")
    then = Origin(**state["origin"])
    if then.episodes > experiment.schedule.episodes:
        raise folder.not_extensible(f"an extension to {then.episodes:,} episodes has begun")
    now, reasons = Origin.of(experiment.schedule, agent, then.episodes), []
    is_anytime, is_declared = getattr(agent, "anytime", False), hasattr(agent, "_computed")
    may_hide_it = experiment.agent_is_told_episodes and not is_declared
    if not is_anytime and (now.agent != then.agent or may_hide_it):
        reasons.append("the agent is tuned for its episodes, unless built with agent.anytime=true")
    if now.schedule != then.schedule:
        keys = keys_that_follow_episodes(experiment.adversary)
        reasons += keys or [f"the adversary plays its first {then.episodes:,} episodes differently"]
    if not reasons and now.agent != then.agent:
        reasons.append(
            "the agent is not fresh or has other arguments, as when agent.corruption or "
            "agent.loss_corruption is null and the corruption grows with the run"
        )
    if reasons:
        raise folder.not_extensible("; ".join(reasons))
