"""Small random MDPs, and their losses by enumeration, which shares no code with the package."""

import itertools

import numpy as np
import torch

from occupancy import Layout

RAGGED = Layout((1, 3, 2, 1), 2)


def random_rows(mask, rng, concentration=1.0):
    weights = (rng.gamma(concentration, size=mask.shape) + 1e-300) * mask.numpy()
    return torch.from_numpy(weights / weights.sum(-1, keepdims=True).clip(1e-300))


def random_kernel(layout, rng, concentration=1.0):
    return random_rows(layout.triples(), rng, concentration)


def random_policy(layout, rng):
    return random_rows(layout.available, rng)


def random_loss(layout, rng):
    return torch.from_numpy(rng.random(layout.pair_shape)) * layout.available


def occupancy_by_paths(layout, kernel, policy):
    kernel, policy, q = kernel.numpy(), policy.numpy(), np.zeros(layout.pair_shape)
    for states in itertools.product(*map(range, layout.widths)):
        for actions in itertools.product(range(layout.actions), repeat=layout.horizon):
            steps = list(zip(itertools.count(), states, actions, states[1:]))
            chance = np.prod([policy[step[:3]] * kernel[step] for step in steps])
            for step in steps:
                q[step[:3]] += chance
    return torch.from_numpy(q)


def losses_of_all_policies(layout, kernel, loss):
    """The expected loss of each deterministic policy."""
    places = layout.available.any(-1).nonzero().tolist()
    offers = [layout.available[k, s].nonzero()[:, 0].tolist() for k, s in places]
    choices = np.array(list(itertools.product(*offers)))
    kernel, loss = kernel.numpy(), loss.numpy()
    reach = np.zeros((len(choices), layout.horizon + 1, layout.width))
    reach[:, 0, 0], total = 1, 0
    for (k, s), action in zip(places, choices.T, strict=True):
        total = total + reach[:, k, s] * loss[k, s, action]
        reach[:, k + 1] += reach[:, k, s, None] * kernel[k, s, action]
    return total
