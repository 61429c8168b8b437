"""Agents as a user would write them. The command's tests copy this file into their folder."""

import os
import signal
from pathlib import Path

import torch


class Hedge(torch.nn.Module):
    """Exponential weights in each state, on the loss to go."""

    def __init__(self, layout, runs, rate=0.02, corruption=0.0):
        super().__init__()
        self.rate, self.corruption = rate, corruption
        scores = torch.zeros(runs, *layout.pair_shape, dtype=torch.float64)
        self.register_buffer("scores", scores.masked_fill(~layout.available, -1e9))
        self.register_buffer("played", torch.zeros((), dtype=torch.int64))

    def policy(self):
        return self.scores.softmax(-1)

    def update(self, trajectory):
        states, actions, losses = trajectory
        runs, horizon = actions.shape
        visited = (torch.arange(runs)[:, None], torch.arange(horizon), states[:, :-1], actions)
        to_go = losses.flip(1).cumsum(1).flip(1)
        self.scores[visited] -= self.rate * to_go / (self.policy()[visited] + 0.01)
        self.played += 1

    def diagnostics(self):
        first = self.policy()[:, 0, 0, 0]
        return {"told": self.corruption, "weight_0": first, "weight_100": 1 - first}


class Stopped(Hedge):
    """Sends its process each signal that stops.txt lists, once, at the episode given there."""

    def __init__(self, layout, runs):
        super().__init__(layout, runs)
        path = Path("stops.txt")
        lines = path.read_text().splitlines() if path.exists() else []
        self._stops = {int(episode): name for episode, name in map(str.split, lines)}

    def update(self, trajectory):
        super().update(trajectory)
        name = self._stops.get(int(self.played))
        if name and not (sent := Path(f"sent-{int(self.played)}")).exists():
            sent.touch()
            os.kill(os.getpid(), getattr(signal, name))


class Plain:
    """No module, and none of the optional methods. It can also fail in a way of one's choice."""

    def __init__(self, layout, runs, fault=None):
        self.table, self.fault = layout.uniform_policy().expand(runs, -1, -1, -1), fault

    def policy(self):
        return self.table

    def update(self, trajectory):
        if self.fault == "raise":
            raise ZeroDivisionError("a bug of my own")
        if self.fault == "die":
            os.kill(os.getpid(), signal.SIGKILL)
