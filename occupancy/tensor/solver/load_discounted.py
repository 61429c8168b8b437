"""`load` under a discount, where the one layer's links lead back to it."""

import numpy as np
import torch
from scipy.sparse import csr_array
from torch import Tensor

from occupancy.structure.batch import Batch
from occupancy.structure.constants import INVALID, START_SLACK
from occupancy.tensor.solver.graph import Graph
from occupancy.tensor.solver.load import Loaded, link_bounds, load


def reached_states(batch: Batch, graph: Graph) -> np.ndarray:
    """`[B, W]`, of a batch on the CPU: the states that some policy reaches from the start."""
    from scipy.sparse.csgraph import breadth_first_order  # slow to import

    assert batch.start is not None
    (links,), (_, width, actions) = graph.layers, graph.shape
    is_open = (link_bounds(batch, links)[0].share > 0).numpy()
    source, successor = links.row.numpy() // actions, links.successor.numpy()
    reached = np.zeros((max(len(is_open), len(batch.start)), width + 1), bool)
    for member, own in enumerate(reached):  # state W stands before the start
        used = is_open[member % len(is_open)]
        (first,) = np.nonzero(batch.start.numpy()[member % len(batch.start)] > 0)
        ends = np.r_[successor[used], first]
        starts = np.r_[np.searchsorted(source[used], np.arange(width + 1)), len(ends)]
        edges = csr_array((np.ones(len(ends)), ends, starts), (width + 1, width + 1))
        own[breadth_first_order(edges, width, return_predecessors=False)] = True
    return reached[:, :width]


def load_discounted(batch: Batch, graph: Graph) -> tuple[Loaded, Tensor]:
    assert batch.start is not None
    reached = torch.from_numpy(reached_states(batch, graph)).double()
    loaded, status = load(batch._replace(start=reached / reached.sum(1, keepdim=True)), graph)
    start = batch.start.expand_as(loaded.source)
    total = torch.where(start >= 0, start, torch.nan).sum(1)
    is_valid = (total > 0) & (total <= 1 + START_SLACK)
    return loaded._replace(source=start), torch.where(is_valid, status, INVALID)
