"""What stands between a Gymnasium task's table and the steps that its user sees."""

import builtins
import dis
import inspect
from collections.abc import Callable, Collection, Iterator
from numbers import Real
from typing import Any

import numpy as np

STARTS = ("initial_state_distrib", "initial_state_dist", "isd")
_PLAIN = {  # Gymnasium's classes whose `step` and `reset` leave an episode as it is
    *("Env", "Wrapper", "TimeLimit", "Autoreset", "OrderEnforcing", "PassiveEnvChecker"),
    *("RecordEpisodeStatistics", "RecordVideo", "RenderCollection", "HumanRendering"),
    *("ArrayConversion", "JaxToNumpy", "JaxToTorch", "NumpyToTorch"),
}
_ARITHMETIC = (abs, bool, float, int, max, min, pow, round)


def nested(env: Any) -> list[Any]:
    """The environment and all that it wraps, outermost first."""
    levels = [env]
    while (inner := _own(levels[-1]).get("env")) is not None:  # older wrappers pass other names on
        levels.append(inner)
    task = getattr(env, "unwrapped", env)
    return levels if any(task is level for level in levels) else [*levels, task]


def outermost(env: Any, *names: str) -> Any:
    return next((value for value in _values(nested(env), names) if value is not None), None)


def reward_changes(env: Any, *, ignore: Collection[str], has_start: bool) -> list[Callable]:
    """What wrappers do to each reward of the table, in order. Any other change is refused.

    A wrapper with a table of its own answers for itself, and for all that it wraps.
    """
    levels, is_listed = nested(env), outermost(env, "P") is not None
    tables = ["P"] if is_listed else ["transition_matrix", "reward_matrix"]
    owner, starter = min(_owner(levels, name) for name in tables), _owner(levels, *STARTS)
    changes = []
    for depth, level in enumerate(levels):
        if (name := type(level).__name__) in ignore:
            continue
        is_task = depth + 1 == len(levels)
        step, reset = (_changer(level, method, is_task) for method in ("step", "reset"))
        cause, cure = None, "give it a table P of its own"
        if depth < owner and _is_gymnasiums(step, "RewardWrapper"):
            if is_listed and _is_arithmetic(level):
                changes.append(level.reward)
            else:
                cause = "changes rewards, in a way that cannot be applied to the table"
        elif step and (depth < owner or (is_task and depth == owner)):
            cause = "has a step of its own, which the table may not describe"
        elif depth < owner and not is_task and _has_other_spaces(level, levels[depth + 1]):
            cause = "changes the space of actions or observations"
        if not cause and reset:
            if depth < min(owner, starter) or (is_task and depth == owner):
                cause = "has a reset of its own, which may change the start or the task"
            elif not has_start and (depth < starter or (is_task and depth == starter)):
                cause, cure = "has a reset of its own, which may change the start", "pass start="
        if cause:
            cure = "wrap it in a wrapper with a table P" if is_task and "P" in cure else cure
            raise ValueError(
                f"{name} {cause}. If the table and the start hold all the same, pass "
                f"ignore=[{name!r}]. Otherwise {cure}, or learn from the steps with "
                f"occupancy.environments.StepAdapter"
            )
    task = levels[-1]
    if owner + 1 == len(levels) and getattr(task, "fickle_passenger", False):
        raise ValueError(
            f"the table of {type(task).__name__} leaves out fickle_passenger: make it with "
            f"fickle_passenger=False, or use occupancy.environments.StepAdapter"
        )
    return changes[::-1]


def _own(thing: Any) -> dict[str, Any]:
    return getattr(thing, "__dict__", {})


def _values(levels: list[Any], names: tuple[str, ...]) -> Iterator[Any]:
    for level in levels:
        yield next((v for name in names if (v := getattr(level, name, None)) is not None), None)


def _owner(levels: list[Any], *names: str) -> int:
    """The depth of the outermost table. A wrapper that passes one on, or copies it, has none."""
    found = [pair for pair in enumerate(_values(levels, names)) if pair[1] is not None]
    same = (depth for depth, table in found if _is_same(table, found[0][1]))
    return max(same, default=len(levels) - 1)


def _is_same(first: Any, second: Any) -> bool:
    try:
        return first is second or bool(np.array_equal(first, second))
    except ValueError:  # it is ragged, or holds arrays
        return repr(first) == repr(second)


def _is_gymnasiums(kind: Any, *names: str) -> bool:
    is_theirs = isinstance(kind, type) and kind.__module__.partition(".")[0] in ("gymnasium", "gym")
    return is_theirs and (not names or kind.__name__ in names)


def _changer(level: Any, method: str, is_task: bool) -> Any:
    """The class that gives a level this method, unless that is known to follow the table."""
    if method in _own(level):
        return object
    definers = (kind for kind in type(level).__mro__ if method in vars(kind))
    kind, bases = next(definers, None), list(definers)
    if is_task:  # it wrote its own table, unless it inherits one of Gymnasium's tasks
        inherits = any(_is_gymnasiums(base) and base.__name__ not in _PLAIN for base in bases)
        return kind if inherits and not _is_gymnasiums(kind) else None
    return None if _is_gymnasiums(kind, *_PLAIN) else kind


def _has_other_spaces(wrapper: Any, inner: Any) -> bool:
    spaces = ("action_space", "observation_space")
    return any(getattr(wrapper, name, None) != getattr(inner, name, None) for name in spaces)


def _is_arithmetic(wrapper: Any) -> bool:
    """Whether its `reward` is sure to depend on nothing else. Trying it could not show that."""
    function, attributes = getattr(wrapper.reward, "__func__", wrapper.reward), _own(wrapper)
    if _is_gymnasiums(_changer(wrapper, "reward", False), "TransformReward"):
        function, attributes = wrapper.func, {}
    if not inspect.isfunction(function):
        return function in _ARITHMETIC
    if function.__module__.startswith("gymnasium.") and "ClipReward." in function.__qualname__:
        return True
    read = [cell.cell_contents for cell in function.__closure__ or ()]
    read += [*(function.__defaults__ or ()), *(function.__kwdefaults__ or {}).values()]
    for step in dis.get_instructions(function):
        if step.opname == "LOAD_GLOBAL":
            read.append((vars(builtins) | function.__globals__).get(step.argval))
        elif step.opname == "LOAD_ATTR":
            read.append(attributes.get(step.argval))
        elif step.opcode in dis.hasname or step.opname in ("STORE_DEREF", "MAKE_FUNCTION"):
            return False
    return all(isinstance(v, Real) or any(v is plain for plain in _ARITHMETIC) for v in read)
