"""A whole experiment: what `occupancy.run` and the command share."""

import contextlib
import functools
import inspect
import os
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import torch

from occupancy.adversaries import Adversary, ReactiveSchedule, Schedule
from occupancy.adversaries._dependence import keys_that_follow_episodes
from occupancy.adversaries._reactive import as_it_occurred
from occupancy.adversaries._replay import frozen
from occupancy.environments import IntervalMDP
from occupancy.environments._mdp import MDP, require_mdp
from occupancy.experiment._hindsight import reference_losses, settled
from occupancy.experiment._ledger import Ledger, Yardsticks, require_accounts
from occupancy.experiment._loop import play_out
from occupancy.experiment._reference import reference_policy
from occupancy.experiment._result import Result, read_result, write_result
from occupancy.experiment._summary import summarise
from occupancy.experiment._watching import no_entries
from occupancy.experiment._words import Words
from occupancy.experiment.storage import _format as files
from occupancy.experiment.storage._checkpoint import (
    read_checkpoint,
    restore,
    save_checkpoint,
    why_not_saveable,
)
from occupancy.experiment.storage._code import users_sources
from occupancy.experiment.storage._folder import RunFolder
from occupancy.experiment.storage._identity import (
    AGENT_ARGUMENTS,
    AGENT_STATE,
    SCHEDULE_TABLES,
    Identity,
    agent_fingerprints,
    described,
    fingerprint,
    plain_attributes,
)
from occupancy.experiment.storage._origin import Origin
from occupancy.structure.checks import real_number, whole_number
from occupancy.structure.inputs import checked_flag, count_runs
from occupancy.structure.protocol import Agent

_BATCH = ("runs", "seed", "episodes")  # attributes of an agent that are settings of the run


class Experiment(NamedTuple):
    mdp: MDP
    schedule: Schedule | ReactiveSchedule
    agent: Any
    name: str  # the agent's
    seed: int
    checkpoint_seconds: float
    comparator_seconds: float
    progress: bool
    adversary: Any = None  # what made the schedule
    agent_is_told_episodes: bool = False
    reference: torch.Tensor | None = None

    def count_runs(self) -> int:
        """Check that the parts fit together, before any work is done."""
        for method in ("policy", "update"):
            if not callable(getattr(self.agent, method, None)):
                raise ValueError(f"the agent {self.name} has no method {method}")
        self.mdp.optimal_return()  # refuses one that overflows
        real_number("checkpoint_seconds", self.checkpoint_seconds)
        real_number("comparator_seconds", self.comparator_seconds)
        runs = count_runs(self.mdp.layout, self.agent.policy())
        require_accounts(runs, self.schedule.episodes)
        if self.schedule.losses.shape[1] not in (1, runs):
            raise ValueError(
                f"there is an MDP for each of {self.schedule.losses.shape[1]} runs, "
                f"but the agent has {runs}"
            )
        return runs


def run(
    mdp: Any,
    agent: Agent,
    episodes: int,
    *,
    adversary: Any = None,
    reference: Any = None,
    seed: int = 0,
    folder: str | os.PathLike[str] | None = None,
    name: str | None = None,
    checkpoint_seconds: float = 60.0,
    comparator_seconds: float = 30.0,
    overwrite: bool = False,
    progress: bool = False,
) -> Result:
    """Let a fresh agent play all its runs, measure their exact regret, and return a `Result`.

    Args:
        mdp: an `MDP`, or what `estimate_mdp` returns.
        agent: an `Agent` for `mdp.layout` that has not played yet.
        episodes: the number that each run plays.
        adversary: an adversary, or a schedule for this MDP. By default, none.
        reference: a policy for the measure `reference_regret`: "optimal" for the uncorrupted MDP,
            "uniform", an .npz file with an array `policy`, or a table. That is `[L, W, A]`, one
            such for each run, or `[S, A]` for every step of a time-homogeneous MDP.
        seed: run i draws its trajectories with `seed + i`. The agent has a seed of its own.
        folder: where to write what the command writes. The same call resumes there, or, if the
            run is finished, returns its result and leaves `agent` as it is. With more `episodes`
            it goes on, unless the agent or the adversary depends on their number.
        name: the agent's, in results. By default, its class's.
        checkpoint_seconds: the time between two checkpoints in `folder`.
        comparator_seconds: the time allowed for proving the best fixed policy best.
        overwrite: replace whatever run is in `folder`.
        progress: show a progress bar.

    Example:
        >>> mdp = environments.decoy()
        >>> agent = agents.PredictiveOMD(mdp.layout, episodes=1000, runs=4)
        >>> result = occupancy.run(mdp, agent, 1000, adversary=adversaries.Front(episodes=50))
        >>> bool(result.regret.mean() < result.summary["uniform_regret"])
        True
    """
    episodes = whole_number("episodes", episodes, least=1)
    seed = whole_number("seed", seed, least=0)
    mdp = mdp.mdp if isinstance(mdp, IntervalMDP) and mdp.mdp else mdp
    require_mdp(mdp)
    schedule = schedule_of(Adversary() if adversary is None else adversary, mdp, episodes)
    if not isinstance(name, str | None):
        raise ValueError(f"name must be a string, got {name!r}")
    if not isinstance(folder, str | os.PathLike | None):
        raise ValueError(f"folder must be a path, got {folder!r}")
    overwrite, progress = (
        checked_flag("overwrite", overwrite),
        progress is not None and checked_flag("progress", progress),
    )
    name = name or type(agent).__name__
    experiment = Experiment(
        mdp,
        schedule,
        agent,
        name,
        seed,
        checkpoint_seconds,
        comparator_seconds,
        progress,
        adversary,
    )
    runs = experiment.count_runs()
    experiment = experiment._replace(reference=reference_policy(reference, mdp, runs))
    if folder is None:
        result = conduct(experiment, None, print)
    else:
        identity, derived = (
            _identity(experiment, runs),
            (SCHEDULE_TABLES, AGENT_STATE, AGENT_ARGUMENTS),
        )
        home = RunFolder(Path(folder), identity, overwrite=overwrite, derived=derived)
        is_finished = home.finished()
        if not overwrite:
            require_same_observations(experiment, home)
        if is_finished:
            return read_result(home.path)
        require_extensible(experiment, home)
        with home.claimed():
            result = conduct(experiment, home, home.log)
    for warning in result.summary["warnings"]:
        warnings.warn(warning, stacklevel=2)
    return result


def schedule_of(adversary: Any, mdp: MDP, episodes: int) -> Schedule | ReactiveSchedule:
    if not isinstance(adversary, Schedule | ReactiveSchedule):
        if not hasattr(adversary, "schedule"):
            raise ValueError(f"adversary must be an Adversary or a Schedule, got {adversary!r}")
        adversary = adversary.schedule(mdp, episodes)
        if not isinstance(adversary, Schedule | ReactiveSchedule):
            raise ValueError(f"the adversary's schedule must be a Schedule, got {adversary!r}")
        return adversary
    if adversary.episodes != episodes:
        raise ValueError(f"the schedule has {adversary.episodes} episodes, not {episodes}")
    if adversary.layout != mdp.layout:
        raise ValueError(f"the schedule's layout is not the MDP's: {adversary.layout}")
    return adversary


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


def _opened_accounts(
    experiment: Experiment, runs: int, folder: RunFolder | None, say: Callable[[str], None]
) -> Ledger:
    """From the folder's latest state, which the agent then has too, or else from the start."""
    schedule, ledger = experiment.schedule, None
    if folder and (path := folder.latest_state()):
        digests = [identity.digest() for identity in (folder.identity, folder.shorter) if identity]
        ledger = restore(path, read_checkpoint(path, *digests), experiment.agent)
        say(f"Resuming after episode {ledger.played:,}.")
        if ledger.recorded[-1] == schedule.episodes:
            return ledger
    if isinstance(schedule, ReactiveSchedule):
        ledger = Ledger(Yardsticks.unknown(), schedule.episodes, runs)
        ledger.entries = no_entries(schedule, runs)
        return ledger
    if experiment.progress and len(schedule.counts) > 1:
        say(f"Finding the best fixed policy, in at most {experiment.comparator_seconds:g} s.")
    yardsticks = Yardsticks.solve(schedule, experiment.comparator_seconds)
    if ledger is None:
        return Ledger(yardsticks, schedule.episodes, runs)
    return ledger.extended(yardsticks, schedule)


def _true_kernel(mdp: MDP, agent: Any, runs: int) -> Any:
    """Dense only for a `covers` that needs it."""
    if "KernelPolytope" in str(getattr(agent.covers, "__annotations__", {}).get("kernel")):
        return mdp.polytope()
    return mdp.kernel.to(agent.policy().device).expand(runs, *mdp.layout.triple_shape)


def conduct(experiment: Experiment, folder: RunFolder | None, say: Callable[[str], None]) -> Result:
    """Play to the end, from the latest state in the claimed `folder` if it has one."""
    mdp, schedule, agent = experiment[:3]
    runs, save = experiment.count_runs(), None
    origin = Origin.of(schedule, agent, schedule.episodes) if folder else None
    ledger = _opened_accounts(experiment, runs, folder, say)
    if folder and (obstacle := why_not_saveable(agent)):
        say(f"The agent gets no checkpoints, as {obstacle}. If stopped, this run starts again.")
    elif folder and origin:
        path, digest = folder / files.CHECKPOINT, folder.identity.digest()
        save = functools.partial(save_checkpoint, path, digest, origin, agent, ledger)
        if folder.shorter:
            folder.take_over(save)
    began, first = time.perf_counter(), ledger.played
    play_out(
        schedule,
        agent,
        ledger,
        true_kernel=functools.cache(lambda: _true_kernel(mdp, agent, runs)),
        runs=runs,
        seed=experiment.seed,
        save=save,
        checkpoint_seconds=experiment.checkpoint_seconds,
        progress=experiment.progress,
    )
    timing = {"seconds": time.perf_counter() - began, "episodes": ledger.played - first}
    result = _result(experiment, ledger, say if experiment.progress else lambda _: None)
    if folder:
        if save:
            save()
            (folder / files.CHECKPOINT).replace(folder / files.FINAL)
        files.write_record(folder / files.TIME, timing)
        write_result(folder.path, result, Words().scenario(folder.identity.settings, {}))
    return result


def _result(experiment: Experiment, ledger: Ledger, say: Callable[[str], None]) -> Result:
    mdp, schedule, agent, name, seed = experiment[:5]
    if isinstance(schedule, Schedule):
        occurred, attack = [schedule], None
    else:
        occurred = [as_it_occurred(schedule, *own) for own in enumerate(ledger.entries)]
        attack = frozen(schedule, ledger.entries)
        ledger = settled(ledger, occurred, experiment.comparator_seconds, say)
    measures = ledger.measures()
    if experiment.reference is not None:
        theirs = reference_losses(occurred, experiment.reference, ledger.recorded)
        measures["reference_regret"] = measures["cumulative_loss"] - theirs
    return Result(
        summarise(mdp, occurred, agent, ledger, measures, name=name, seed=seed),
        torch.from_numpy(ledger.recorded.copy()),
        {key: torch.from_numpy(v.copy()) for key, v in (measures | ledger.diagnostics).items()},
        torch.where(mdp.layout.available, agent.policy().detach().cpu(), 0),
        attack,
    )


def tables_fingerprint(mdp: MDP) -> str:
    return fingerprint([mdp._kernels, mdp.loss, mdp.layout.available, mdp.bernoulli])


def _choices(schedule: Schedule | ReactiveSchedule) -> str:
    """A digest of which entries it plays."""
    if isinstance(schedule, ReactiveSchedule):
        return fingerprint([schedule.budget, schedule.bernoulli, *described(schedule.choose)])
    return fingerprint(
        indices.tobytes()
        for start in range(0, schedule.episodes, 2**16)
        for indices in schedule.indices(start, min(start + 2**16, schedule.episodes))
    )


def _identity(experiment: Experiment, runs: int) -> Identity:
    """Without a config to compare, a run is known by the contents of its parts."""
    mdp, schedule, agent = experiment[:3]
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
        SCHEDULE_TABLES: fingerprint([schedule._kernels, schedule.losses, _choices(schedule)]),
        **agent_fingerprints(agent),
    }
    if experiment.reference is not None:
        fingerprints["reference.policy"] = fingerprint([experiment.reference])
    sources = users_sources("agent", type(agent).__module__)
    if type(agent).__module__ == "__main__":  # the rest of a script may change
        with contextlib.suppress(OSError, TypeError):  # a notebook keeps no source
            sources["agent.class"] = inspect.getsource(type(agent))
    return Identity(settings, fingerprints).with_code(sources)
