"""Seeded random projection problems."""

import numpy as np
import torch

from occupancy import BoxPolytope, Entropy, KernelPolytope, Layout, LogBarrier, Tsallis

REGULARIZERS = {
    "barrier": LogBarrier(),
    "entropy": Entropy(),
    "tsallis": Tsallis(),
    "sum": LogBarrier(0.1) + Entropy(0.5) + Tsallis(2.0, alpha=0.3),
}


def layout_of(horizon, width, actions):
    return Layout((1, *[width] * (horizon - 1), 1), actions)


def random_kernel(rng, layout, batch=(), concentration=1.0):
    kernel = torch.from_numpy(rng.gamma(concentration, size=(*batch, *layout.triple_shape)))
    kernel = (kernel + 1e-12) * layout.triples()
    return kernel / kernel.sum(-1, keepdim=True).clamp_min(1e-300)


def random_box(rng, layout, width=0.1, batch=(), concentration=1.0):
    """Uneven widths, so that no two bounds of a row bind at once by symmetry."""
    kernel = random_kernel(rng, layout, batch, concentration)
    below, above = torch.from_numpy(rng.uniform(0.5, 1, (2, *kernel.shape))) * width
    return BoxPolytope(layout, (kernel - below).clamp(0, 1), (kernel + above).clamp(0, 1))


def random_polytope(rng, layout, boxed, width=0.1, batch=(), concentration=1.0):
    """A box of this width, or a kernel whose rows lose up to this much."""
    if boxed:
        return random_box(rng, layout, width, batch, concentration)
    kept = 1 - min(width, 0.5) * torch.from_numpy(rng.random((*batch, *layout.pair_shape, 1)))
    return KernelPolytope(layout, random_kernel(rng, layout, batch, concentration) * kept)


def point_shape(polytope):
    layout = polytope.layout
    return layout.triple_shape if isinstance(polytope, BoxPolytope) else layout.pair_shape


def random_cost(rng, polytope, batch=(), scale=1.0):
    return torch.from_numpy(rng.normal(size=(*batch, *point_shape(polytope)))) * scale


def random_log_center(rng, polytope, batch=(), least=-4.0):
    return torch.from_numpy(rng.uniform(least, 0, (*batch, *point_shape(polytope))))


WIDTHS = [1.0, 0.3, 0.1, 1e-2, 1e-5, 1e-9, 0.0]


def hard_case(seed, members):
    rng = np.random.default_rng(seed)
    sizes = rng.choice([1, 2, 3, 5, 10]), rng.choice([1, 2, 3, 6]), rng.choice([1, 2, 3])
    batch, boxed = (members,), rng.random() < 0.7
    width, concentration = rng.choice(WIDTHS), rng.choice([1.0, 0.1])
    polytope = random_polytope(rng, layout_of(*sizes), boxed, width, batch, concentration)
    cost = random_cost(rng, polytope, batch, rng.choice([0.0, 1.0, 1e2, 1e4, 1e8]))
    log_center = [
        None,
        random_log_center(rng, polytope, batch, least=np.log(1e-25)),
        random_log_center(rng, polytope, batch) + rng.choice([-57.0, -20.0, 20.0, 57.0]),
    ][rng.integers(3)]
    return polytope, cost, log_center, list(REGULARIZERS.values())[rng.integers(4)]
