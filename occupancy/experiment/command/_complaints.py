"""Hydra's refusals of a command line, in one line that names the nearest right word."""

import difflib
import re
from collections.abc import Iterator
from typing import Any

import hydra
from hydra.errors import (
    ConfigCompositionException,
    MissingConfigException,
    OverrideParseException,
)
from omegaconf import OmegaConf


def in_one_line(error: BaseException, overrides: list[str]) -> str | None:
    """None if the error is none that a user's typing explains."""
    text = str(error)
    if (
        isinstance(error, OSError)
        and not isinstance(error, MissingConfigException)
        and error.filename
    ):
        return f"cannot write to {error.filename}: {error.strerror}"
    if isinstance(error, OverrideParseException):
        key, _, value = error.override.partition("=")
        return (
            f"cannot read {error.override!r}. If the value is text, quote it: {key}='\"{value}\"'"
        )
    if isinstance(error, MissingConfigException) and error.missing_cfg_file:
        group, _, choice = error.missing_cfg_file.rpartition("/")
        options = sorted(error.options or ())
        listed = f" The choices are {', '.join(options)}." if options else ""
        return (
            f"{group or 'the config'} has no choice {choice!r}.{_nearest(choice, options)}{listed}"
        )
    if not isinstance(error, ConfigCompositionException):
        return None
    if misspelt := re.match(r"Could not override '([^']*)'", text):
        key = misspelt[1].partition("@")[0]
        known = _known_keys(overrides)
        if key in known and "/" in key:
            parent, _, part = key.rpartition("/")
            return f"{key}= cannot be chosen: this {parent} has no {part} among its defaults."
        hint = _nearest(key, known) or f" To add one, write +{key}=..."
        return f"there is no key {key!r}.{hint}"
    return " ".join(text.partition("\n\n")[0].split())


def _nearest(word: str, known: list[str]) -> str:
    return "".join(
        f" Did you mean {match!r}?" for match in difflib.get_close_matches(word, known, 1)
    )


def _known_keys(overrides: list[str]) -> list[str]:
    """Those of the built-in config, with each of the chosen groups that it has."""
    with hydra.initialize_config_module("occupancy.conf", version_base="1.3"):
        config = hydra.compose("config", return_hydra_config=True)
        groups = list(config.hydra.runtime.choices)
        chosen: list[str] = []
        for word in (
            word.partition(",")[0] for word in overrides if word.partition("=")[0] in groups
        ):
            try:
                config = hydra.compose("config", [*chosen, word], return_hydra_config=True)
                chosen.append(word)
            except (ConfigCompositionException, MissingConfigException):
                continue
    return [*groups, *_paths(OmegaConf.to_container(config))]


def _paths(node: Any) -> Iterator[str]:
    for key, value in node.items():
        yield from (
            (f"{key}.{path}" for path in _paths(value)) if isinstance(value, dict) else [str(key)]
        )
