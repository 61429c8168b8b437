"""Parts of compiled code wait until a call needs them."""

import json
import subprocess
import sys

import pytest

PROGRAM = """
import json, torch, occupancy
from occupancy._base import on_demand
asked, dispatcher = [], on_demand._dispatcher
on_demand._dispatcher = lambda part: asked.append(part.__name__) or dispatcher(part)
mdp, layer = occupancy.environments.decoy(), occupancy.BregmanProjection()
layer(mdp.polytope(), mdp.loss)
first = list(asked)
layer(mdp.polytope(), mdp.loss)
print(json.dumps([first, asked]))
"""
INTERRUPTED = """
from unittest import mock
import torch, agents, occupancy
mdp = occupancy.environments.decoy()
box = occupancy.BoxPolytope(mdp.layout, 0.9 * mdp.kernel, 1.1 * mdp.kernel)
occupancy.BregmanProjection()(mdp.polytope(), mdp.loss)
disturbed, calm = (agents.RobustOMD(mdp.layout, 5) for _ in range(2))
episode, stops = occupancy.play(mdp, calm.policy(), 0), 0
with mock.patch("occupancy._base.on_demand._dispatcher", side_effect=KeyboardInterrupt):
    for call in (
        lambda: occupancy.BregmanProjection()(box, mdp.kernel),
        lambda: disturbed.update(episode),
    ):
        try:
            call()
        except KeyboardInterrupt:
            stops += 1
disturbed.update(episode), calm.update(episode)
print(stops, torch.equal(disturbed.policy(), calm.policy()))
"""


def printed(program):
    command = [sys.executable, "-c", program]
    return subprocess.run(command, capture_output=True, text=True, check=True).stdout


@pytest.mark.slow
def test_a_known_kernel_loads_nothing_of_a_box_and_asks_once():
    first, both = json.loads(printed(PROGRAM))
    assert first == both and {"newton", "load_kernel"} <= set(first)
    assert not {"load_box", "respond", "record_tape", "iterate", "violation"} & set(first)


@pytest.mark.slow
def test_ctrl_c_while_a_part_is_compiled_stops_the_call_and_loses_nothing():
    assert printed(INTERRUPTED).split() == ["2", "True"]
