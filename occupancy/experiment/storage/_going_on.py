"""Whether an experiment may go on from a folder's run, by what that run began with."""

from occupancy.adversaries import ReactiveSchedule, Schedule
from occupancy.adversaries._dependence import keys_that_follow_episodes
from occupancy.experiment._experiment import Experiment
from occupancy.experiment.storage._checkpoint import (
    read_checkpoint,
)
from occupancy.experiment.storage._folder import RunFolder
from occupancy.experiment.storage._origin import Origin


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


def require_extensible(experiment: Experiment, folder: RunFolder) -> None:
    """If the folder holds a shorter run, refuse unless that is how this one begins."""
    if folder.shorter is None:
        return
    if isinstance(experiment.schedule, ReactiveSchedule):
        raise folder.not_extensible("a run against an adversary who watches cannot be extended")
    agent, path = experiment.agent, folder.latest_state()
    digests = folder.shorter.digest(), folder.identity.digest()
    if path is None or "origin" not in (state := read_checkpoint(path, *digests)):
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
