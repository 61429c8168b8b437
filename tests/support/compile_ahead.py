"""Fill numba's cache before the tests' workers start, or each would compile it all for itself.

Two processes take parts that share little code. What they leave out is compiled at its first use.
"""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import torch

import agents
import occupancy

MDP = occupancy.environments.riverswim(states=3, horizon=3)


def projected(polytope, regularizer, scale=1.0, **options):
    cost = scale * torch.rand(polytope.point_shape, dtype=torch.float64)
    layer = occupancy.BregmanProjection(regularizer)
    layer(polytope, cost.requires_grad_(), **options).square().sum().backward()


def layered():
    """Wide layers iterate. Huge costs need the central path, scaled masses and an exact start."""
    wide = occupancy.environments.riverswim(states=40, horizon=3)
    projected(wide.polytope(), occupancy.Entropy(), 1e9)
    box = occupancy.BoxPolytope(MDP.layout, 0.9 * MDP.kernel, 1.1 * MDP.kernel)
    projected(
        box, occupancy.Entropy(), constraints=(torch.ones(1, *box.point_shape).double(), [9.0])
    )


def short_cuts():
    for regularizer in (occupancy.PolicyEntropy(), occupancy.Quadratic()):
        projected(MDP.polytope(), regularizer)
    kernel = torch.eye(2, dtype=torch.float64).expand(2, 2, 2)
    projected(occupancy.L1Ball(kernel, 0.1, 0, horizon=2), occupancy.Entropy())


def the_rest():
    occupancy.run(MDP, agents.UCBVI(MDP.layout, 5), 5, adversary=occupancy.adversaries.Front())
    for regularizer in (occupancy.Entropy(), occupancy.PolicyEntropy()):
        projected(MDP.polytope(discount=0.9), regularizer)
    MDP.optimal_return(discount=0.9)
    MDP.polytope().plan(MDP.loss)
    box = occupancy.BoxPolytope(MDP.layout, 0.9 * MDP.kernel, 1.1 * MDP.kernel)
    box.upper_occupancy(MDP.layout.uniform_policy())
    # So tiny a centre has the general executor derive its prices again, in triple precision.
    center = torch.full(box.point_shape, 1e-25, dtype=torch.float64)
    occupancy.BregmanProjection(backend="torch")(box, 0 * center, center=center)


if __name__ == "__main__":
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        other = pool.submit(the_rest)
        layered()
        short_cuts()
        other.result()
    occupancy.run(MDP, agents.RobustOMD(MDP.layout, 5), 5)
