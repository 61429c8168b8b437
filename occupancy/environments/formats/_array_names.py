"""What people call the arrays of an MDP, and which array of a file is which."""

import difflib
import re
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

from occupancy.environments.formats._columns import MARKS, column_name

_START = ("start", "init", "initial", "initialstate", "startstate")
_NO_SLIPS = ("state", "states", "stats", "width")  # words of their own, though near to a role
ALIASES = {
    "kernel": (
        *("p", "t", "transition", "transitions", "transitionmatrix", "transitionprobabilities"),
        *("transitionprobs", "transitionprob", "transitionkernel", "transprob", "trans", "txmat"),
    ),
    "reward": ("r", "rewards", "rewardmatrix", "rmat", "rew"),
    "loss": ("losses",),
    "start": (
        *("d0", "mu0", "p0", "s0", "rho0", "isd", *_START),
        *(f"{name}{end}" for name in _START for end in ("dist", "distrib", "distribution")),
    ),
    "available": ("actionmask", "availableactions"),
    "horizon": (),
    "reward_range": (),
    "bernoulli": (),
    "widths": (),
    "state_ids": (),
    "terminal": (),  # only to be declined
}
# To ignore an array of such a name would give another MDP.
_LIKE = {
    "start": "init|start|^(mu|nu|rho|alpha|[bqx]0)$",
    "available": "mask|avail|valid|legal|allowed|feasible|admissible",
    "terminal": MARKS["terminal"].like,
}


def roles_of(names: Sequence[str], arrays: Any, source: object) -> dict[str, str]:
    """The name of the array in each role. `arrays` maps roles to names, or to None for none."""
    if not isinstance(arrays, Mapping | None):
        raise ValueError(f"arrays must map roles to names, got {arrays!r}")
    given = dict(arrays or {})
    for role, name in given.items():
        if role not in ALIASES:
            raise ValueError(f"arrays names the role {role!r}. The roles are: {', '.join(ALIASES)}")
        if name is not None and name not in names:
            raise ValueError(f"there is no array {name!r}. The file has: {', '.join(names)}")
    found = {role: name for role, name in given.items() if name is not None}
    for role, rival in (("reward", "loss"), ("loss", "reward")):
        if role in found:
            given.setdefault(rival, None)
    for role in (role for role in ALIASES if role not in given and role != "terminal"):
        free = [name for name in names if name not in found.values()]
        fitting = [n for n in free if column_name(n) in (column_name(role), *ALIASES[role])]
        if len(fitting := [role] if role in free else fitting) > 1:
            raise ValueError(f"both {' and '.join(fitting[:2])} could be the {role}. {_hint(role)}")
        if fitting:
            found[role] = fitting[0]
    others = [name for name in names if name not in found.values()]
    open_roles = [role for role in ALIASES if role not in found and role not in given]
    for name in [found["terminal"]] if "terminal" in found else others:
        is_like = "terminal" in open_roles and re.search(_LIKE["terminal"], column_name(name))
        if is_like or "terminal" in found:
            raise ValueError(
                f"the array {name!r} seems to mark ends, which only the kernel can. Let each lead "
                f"to a state that loops and earns 0, and {_ignore('terminal')}"
            )
    for name in (name for name in others if name.casefold() not in _NO_SLIPS):
        for role in difflib.get_close_matches(name.casefold(), open_roles, 1, cutoff=0.8):
            raise ValueError(
                f"the array {name!r} looks like a misspelt {role!r}. {_hint(role, name)}, "
                f"or {_ignore(role)}"
            )
        for role in (
            r for r in open_roles if r in _LIKE and re.search(_LIKE[r], column_name(name))
        ):
            raise ValueError(
                f"the array {name!r} may be the {role!r}. {_hint(role, name)}, or {_ignore(role)}"
            )
    for role in ("kernel", "loss" if "loss" in found else "reward"):
        if role not in found:
            raise ValueError(
                f"the file needs a kernel, and either loss or reward. It has "
                f"{', '.join(names) or 'no arrays'}. {_hint(role)}"
            )
    if others:
        warnings.warn(f"{source}: these arrays are not used: {', '.join(others)}", stacklevel=6)
    return found


def _ignore(role: str) -> str:
    return f"ignore it with arrays={{'{role}': None}} (+env.arrays.{role}=null)"


def _hint(role: str, name: str = "NAME") -> str:
    return f"Choose with arrays={{'{role}': '{name}'}} (+env.arrays.{role}={name} as a command)"
