"""The solver's set-up: choose the linear solver for a pattern, and lay out the memory once."""

import functools
import threading
from typing import NamedTuple

import numpy as np

from occupancy._base.checks import require_memory
from occupancy._base.lanes import LANES
from occupancy._graph.pattern import Pattern
from occupancy.projection.solver.layered.workspace import Sizes, tape_sections, workspace_sections

_WIDEST_FOR_BLOCKS = 12  # up to here they win whatever the sparsity
_BLOCK_WORK_PER_LINK = 60.0  # the blocks' W^3 that take as long as iterating over one link
_LARGEST_BLOCKS = 2**26  # floats; beyond this, an iteration that stalls has nothing to fall back on
_LARGEST_ARRIVALS = 2**29  # floats, for a known kernel's masses that underflow
_FEWEST_TO_COUNT = 2**14  # in a smaller dense table, zeros are not worth looking for
ALWAYS = 2**62

_local = threading.local()


class Setup(NamedTuple):
    sizes: Sizes
    bounds: np.ndarray  # of the workspace's sections
    tape_bounds: np.ndarray
    iterate_below: int
    microseconds: float  # a solve's, roughly; it only decides whether threads are worth waking


def choice(pair_shape: tuple[int, int, int]) -> tuple[bool, int]:
    """Whether there are blocks, and the number of links below which the iteration goes first."""
    horizon, width, actions = pair_shape
    if (3 * horizon + 4 * actions) * width * width > _LARGEST_BLOCKS:
        return False, ALWAYS
    if width <= _WIDEST_FOR_BLOCKS:
        return True, 0
    return True, max(int(horizon * (width**3 / _BLOCK_WORK_PER_LINK - 4 * width * actions)), 0)


def linear_solvers(pair_shape: tuple[int, int, int], links: int) -> tuple[bool, bool]:
    """Whether to use the blocks, and the iteration. Of the two, the iteration goes first."""
    blocks, iterate_below = choice(pair_shape)
    return blocks, links < iterate_below


def count_links(pattern: Pattern, values: int, upper: np.ndarray | None = None) -> tuple[int, int]:
    """Bounds on a member's positive values: those stored, and those that all layers play."""
    if upper is None or values < _FEWEST_TO_COUNT or pattern.starts.shape[0]:
        return values, pattern.links
    stored = max((int(np.count_nonzero(member)) for member in upper), default=0)
    return stored, stored * (pattern.row_of.shape[0] if pattern.stride else 1)


def set_up(
    pattern: Pattern, boxed: bool, terms: int, stored: int, played: int, constraints: int = 0
) -> Setup:
    """`stored` and `played` come from `count_links`."""
    shape, listed = tuple(pattern.row_of.shape), pattern.starts.shape[0]
    rows = 0 if boxed else listed or shape[0] * shape[1] * shape[2]
    arrivals = 0 if boxed else min(played, _LARGEST_ARRIVALS)
    links = max(played if boxed else stored, 1)
    blocks, iterate_below = choice(shape)
    sizes = Sizes(
        shape, boxed, rows, links, arrivals, terms, constraints, blocks, iterate_below > 0
    )
    return _laid_out(sizes, iterate_below)


@functools.lru_cache(maxsize=64)
def _laid_out(sizes: Sizes, iterate_below: int) -> Setup:
    bounds, tape_bounds = (np.cumsum([0, *f(sizes)]) for f in (workspace_sections, tape_sections))
    rows = np.prod(sizes.pair_shape)
    work = 0.1 * sizes.links if sizes.boxed else 0.1 * rows + 0.02 * sizes.arrivals
    return Setup(sizes, bounds, tape_bounds, iterate_below, float(work))


def bytes_in_use(setup: Setup) -> int:
    """The part of a workspace that an ordinary solve writes to."""
    spare = setup.sizes._replace(arrivals=0, blocks=not setup.sizes.iteration)
    return 8 * sum(workspace_sections(spare))


def workspace(setup: Setup) -> np.ndarray:
    """This thread's memory. It is kept until a problem needs more, or far less."""
    memory, size = getattr(_local, "memory", None), setup.bounds[-1]
    if memory is None or not size <= len(memory) <= max(4 * size, 2**20):
        _local.memory = memory = None
        require_memory("the projection's workspace", bytes_in_use(setup))
        block = np.empty(size + LANES)
        _local.memory = memory = block[-(block.ctypes.data // 8) % LANES :]
    return memory
