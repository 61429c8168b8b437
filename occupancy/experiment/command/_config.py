"""From a job's config to the identity of its run, and to the objects that play it."""

import inspect
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch
from hydra.errors import InstantiationException
from hydra.utils import instantiate

from occupancy._base.checks import real_number, require_memory, whole_number
from occupancy.adversaries import ReactiveSchedule, Schedule
from occupancy.adversaries._schedule import require_episodes
from occupancy.environments._mdp import MDP
from occupancy.environments.formats._files import files_of
from occupancy.experiment._comparator import NAMED, reference_policy
from occupancy.experiment._experiment import Experiment, playable, schedule_of
from occupancy.experiment._feedback import Feedback
from occupancy.experiment._ledger import require_accounts
from occupancy.experiment.storage._fingerprints import fingerprint, users_sources
from occupancy.experiment.storage._identity import Identity
from occupancy.experiment.storage.migrate import without_later_defaults

_GROUPS = ("env", "adversary", "agent")
_NO_EFFECT_ON_RESULTS = ("checkpoint_seconds", "overwrite", "progress", "threads")
_BYTES_PER_PAIR = 48  # for each run, the copies of its policy; agents check their own need
_DTYPES = {None: None, "float64": torch.float64, "float32": torch.float32}

Config = dict[str, Any]


def identify(config: Config, choices: dict[str, str], home: Path) -> Identity:
    """`choices` names the option picked in each group; relative paths start at `home`."""
    settings: dict[str, Any] = {group: choices.get(group) or "custom" for group in _GROUPS}
    for group, choice in choices.items():
        if group.partition("/")[0] in _GROUPS and choice:  # such as adversary/losses
            settings[group.replace("/", ".")] = choice
    settings |= {key: value for key, value in _leaves(config) if key not in _NO_EFFECT_ON_RESULTS}
    settings = without_later_defaults(settings)
    fingerprints: dict[str, str] = {}
    sources: dict[str, str | bytes] = {}
    for key, value in settings.items():
        if key.endswith("._target_"):
            sources |= users_sources(key.partition(".")[0], str(value))
        elif _names_a_file(key, value) and _located(value, home).is_file():
            needs_rewards = "env.reward" in settings or "env.target" not in settings
            read = files_of(_located(value, home), needs_rewards=needs_rewards)
            fingerprints[key] = fingerprint(file.read_bytes() for file in read)
    return Identity(settings, fingerprints).with_code(sources)


def _names_a_file(key: str, value: object) -> bool:
    return value is not None and (
        key.endswith(".path") or (key == "reference" and value not in NAMED)
    )


def derived_keys(unresolved: Config) -> list[str]:
    return [key for key, value in _leaves(unresolved) if "${" in str(value)]


def build(config: Config, name: str, home: Path) -> Experiment:
    """Check every setting and build the parts, cheapest first. `name` is the agent's."""
    episodes = whole_number("episodes", config["episodes"], least=1)
    batch = {
        "runs": whole_number("seeds", config["seeds"], least=1),
        "seed": whole_number("seed", config["seed"], least=0),
    }
    require_episodes(episodes)
    require_accounts(batch["runs"], episodes)
    if config["threads"] is not None:
        torch.set_num_threads(whole_number("threads", config["threads"], least=1))
    feedback = Feedback.of(config["feedback"], config["delay"])
    placement = _placement(config["device"], config["dtype"])
    scale = real_number("corruption_scale", config["corruption_scale"])
    between = real_number("checkpoint_seconds", config["checkpoint_seconds"])
    allowed = real_number("comparator_seconds", config["comparator_seconds"])
    nodes = {group: _with_located_paths(config[group], home) for group in _GROUPS}

    mdp = playable(_create("env", nodes["env"], batch)[0])
    if not isinstance(mdp, MDP):
        raise ValueError(f"env must build an occupancy.MDP, got {type(mdp).__name__}")
    require_memory(
        f"learning with {batch['runs']} seeds on {mdp}",
        _BYTES_PER_PAIR * batch["runs"] * math.prod(mdp.layout.pair_shape),
    )
    adversary, _ = _create("adversary", nodes["adversary"], {})
    schedule = schedule_of(adversary, mdp, episodes)
    known = {"layout": mdp.layout, "episodes": episodes, "kernel": mdp, **batch}
    agent, told = _create("agent", nodes["agent"], known, **_told(nodes["agent"], schedule, scale))
    if placement and not hasattr(agent, "to"):
        raise ValueError(f"the agent {name} has no method to(), which device and dtype need")
    if placement:
        agent.to(**placement)
    experiment = Experiment(
        mdp, schedule, agent, name, batch["seed"], between, allowed, config["progress"]
    )
    experiment = experiment._replace(
        adversary=adversary, agent_is_told_episodes="episodes" in told, feedback=feedback
    )
    if (runs := experiment.checked_runs()) != batch["runs"]:
        raise ValueError(f"seeds is {batch['runs']}, but the agent's policy is for {runs} runs")
    if _names_a_file("reference", reference := config["reference"]):
        reference = str(_located(reference, home))
    return experiment._replace(reference=reference_policy(reference, mdp, runs))


def _create(group: str, node: Config, known: dict[str, Any], **given: Any) -> tuple[Any, Config]:
    """Call a node's target, adding what it takes of `known` and the config leaves open.

    Returns what it built, and the arguments that were added.
    """
    if not isinstance(node, dict) or "_target_" not in node:
        raise ValueError(f"the config of {group} has no _target_")
    try:
        target = instantiate(node, _partial_=True, _convert_="all")
    except InstantiationException as error:
        if isinstance(error.__cause__, ValueError | OSError):
            raise error.__cause__ from None
        reason = error.__cause__ or error
        while reason.__cause__:
            reason = reason.__cause__
        raise ValueError(f"cannot load {group} ({node['_target_']}): {reason}") from error
    signature = inspect.signature(target.func)
    wanted = known.keys() & signature.parameters.keys()
    if group == "env" and "runs" not in wanted:
        wanted = set()  # one MDP drawn from the first seed would tie the others to it
    if group == "agent" and any(p.kind is p.VAR_KEYWORD for p in signature.parameters.values()):
        wanted |= known.keys() - {"kernel"}
    arguments = {key: known[key] for key in wanted if node.get(key) is None} | given
    if group == "agent":
        arguments.pop("kernel", None)
        arguments |= _kernel(known["kernel"], node.get("kernel"), target.func)
    try:
        signature.bind(*target.args, **(target.keywords | arguments))
    except TypeError as error:
        raise ValueError(f"{group} ({node['_target_']}): {error}") from None
    return target(**arguments), arguments


def _kernel(mdp: MDP, setting: Any, build: Any) -> Config:
    """For agent.kernel=true, or where the config leaves open one that is not False by default."""
    parameter = inspect.signature(build).parameters.get("kernel")
    is_open = setting is None and parameter is not None and parameter.default is not False
    if not (is_open or setting is True):
        return {}
    is_sparse = getattr(build, "sparse_kernel", parameter is None)
    return {"kernel": mdp.polytope() if is_sparse else mdp.kernel}


def _told(agent: Config, schedule: Schedule | ReactiveSchedule, scale: float) -> dict[str, Any]:
    """The corruption that an agent is told where its config says null."""
    open_keys = [key for key in ("corruption", "loss_corruption") if agent.get(key, 0) is None]
    if not open_keys:
        return {}
    corruption, pool = schedule.corruption(), agent.get("pool")
    pools = agent.get("preset") == "practical" if pool is None else pool
    bounds = {
        "corruption": scale * (corruption.pooled if pools else corruption.value),
        "loss_corruption": corruption.loss,
    }
    return {key: bounds[key].item() if len(bounds[key]) == 1 else bounds[key] for key in open_keys}


def _placement(device: str, dtype: str | None) -> dict[str, Any]:
    """The arguments of `agent.to`; none if the agent stays as it is."""
    if dtype not in list(_DTYPES):
        raise ValueError(f"dtype must be float64, float32 or null, got {dtype!r}")
    try:
        torch.zeros(1, dtype=torch.float32, device=device).item()
    except (RuntimeError, AssertionError, ImportError, TypeError) as error:
        reason = str(error).strip().partition("\n")[0].partition(". ")[0]
        raise ValueError(f"device {device!r} is not available here: {reason}") from None
    placement = {"device": None if device == "cpu" else device, "dtype": _DTYPES[dtype]}
    return {key: value for key, value in placement.items() if value is not None}


def _leaves(node: Any, prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in node.items() if isinstance(node, dict) else enumerate(node):
        nested = isinstance(value, list) and any(isinstance(item, dict) for item in value)
        if isinstance(value, dict) or nested:
            yield from _leaves(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value


def _located(path: object, home: Path) -> Path:
    return home / Path(str(path)).expanduser()


def _with_located_paths(node: Any, home: Path) -> Any:
    if isinstance(node, list):
        return [_with_located_paths(item, home) for item in node]
    if not isinstance(node, dict):
        return node
    return {
        key: str(_located(value, home))
        if key == "path" and value is not None
        else _with_located_paths(value, home)
        for key, value in node.items()
    }
