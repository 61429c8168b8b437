import gc
import logging
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from places import SUPPORT

from occupancy.experiment.command._main import main

AGENTS = {
    "hedge": "_target_: own_agents.Hedge\nrate: 0.02\ncorruption: null\n",
    "stopped": "_target_: own_agents.Stopped\n",
    "plain": "_target_: own_agents.Plain\nfault: null\n",
}
TWO_STATES = """idstatefrom,idaction,idstateto,probability,reward
0,0,0,1,0.1
0,1,1,0.5,0
0,1,0,0.5,0
1,0,1,1,1
"""


@pytest.fixture
def home(tmp_path, monkeypatch):
    """The current folder of a user with agents, configs and an MDP file of their own."""
    shutil.copy(SUPPORT / "own_agents.py", tmp_path)
    (tmp_path / "mine" / "agent").mkdir(parents=True)
    for name, text in AGENTS.items():
        (tmp_path / "mine" / "agent" / f"{name}.yaml").write_text(text)
    (tmp_path / "two.csv").write_text(TWO_STATES)
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture
def command(home, monkeypatch, capfd):
    """Runs `occupancy` in this process, which saves seconds a call."""
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.setattr(gc, "freeze", lambda: None)
    monkeypatch.setattr(gc, "set_threshold", lambda objects: None)
    monkeypatch.setattr(logging.root, "handlers", [])
    monkeypatch.setattr(logging.root, "level", logging.root.level)

    def call(*arguments):
        monkeypatch.setattr(sys, "argv", ["occupancy", "--config-dir", "mine", *arguments])
        capfd.readouterr()
        try:
            main()
            code = 0
        except SystemExit as stop:
            code = stop.code
        return subprocess.CompletedProcess(sys.argv, code, *capfd.readouterr())

    return call


@pytest.fixture
def spawn(home, monkeypatch):
    """Runs a command line in a process of its own."""
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    return lambda *words: subprocess.run(words, capture_output=True, text=True, timeout=300)


@pytest.fixture
def no_plots(monkeypatch):
    """For tests of other things: a plot takes longer than a short run."""
    monkeypatch.setattr("occupancy.experiment._plots.Plot._figure", lambda plot: _blank())


def _blank():
    from matplotlib.figure import Figure

    return Figure(figsize=(0.1, 0.1))
