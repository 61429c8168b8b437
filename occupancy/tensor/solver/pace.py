"""How much work the host orders before it next waits for the device.

On the CPU a look at a result is free, so each loop ends as soon as it can. An accelerator is given
numbers of products and turns that are chosen ahead, from what the last Newton step needed.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from occupancy.tensor.solver.krylov import MOST_PRODUCTS
from occupancy.tensor.solver.load import Loaded, Settings
from occupancy.tensor.solver.rows import MAX_TURNS

_FIRST_PRODUCTS, _FIRST_TURNS = 8, 6
_WAITS_PER_STEP = 2


class News(NamedTuple):
    """What the host learns in one wait. Of each `[B]` tensor, it reads the largest."""

    running: Tensor
    fresh: Tensor  # a direction is wanted
    out_of_range: Tensor
    turns: Tensor  # that the rows needed, or may need
    products: Tensor  # that the next direction may need
    stalled: Tensor


class Pace:
    """The host's choices for Newton's method from one start.

    Attributes:
        in_range: a known kernel's masses are held as they are, not as logarithms.
        iterates: directions come from the iteration, not from the blocks.
    """

    def __init__(self, loaded: Loaded, settings: Settings) -> None:
        self.looks = loaded.cost.is_cpu
        self.iterates, self._has_blocks = settings.iteration, settings.blocks
        self.in_range = not loaded.graph.boxed
        self.products = MOST_PRODUCTS if self.looks else _FIRST_PRODUCTS
        self.turns = MAX_TURNS if self.looks else _FIRST_TURNS
        self.is_running = self.is_fresh = True
        self._overdrawn = -1  # waits beyond those that the start and the steps so far allow

    @property
    def trials(self) -> int:
        """The points to try before the next wait: more, once a search has used up its waits."""
        return 1 if self.looks else 4 ** min(max(self._overdrawn + 2, 0), 2)

    def begin_step(self) -> None:
        self._overdrawn -= _WAITS_PER_STEP

    def wait(self, news: News) -> bool:
        """Returns whether some member's last point must be worked out again."""
        read = torch.stack([part.double() for part in news]).amax(1).tolist()
        running, fresh, out_of_range, turns, products, stalled = read
        self.is_running, self.is_fresh = bool(running), bool(fresh)
        self._overdrawn += 1
        is_unfinished = bool(out_of_range) or turns > self.turns
        self.in_range &= not out_of_range
        if not self.looks:
            self.iterates &= not (stalled and self._has_blocks)
            self.turns = min(max(int(turns) + 2, self.turns - 2), MAX_TURNS)
            if products:
                self.products = min(math.ceil(1.25 * products) + 2, MOST_PRODUCTS)
        return is_unfinished
