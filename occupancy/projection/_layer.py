"""The projection as a torch layer."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from occupancy._base.autograd import outside_graphs
from occupancy._base.checks import batch_shape, common_dtype, one_of, slack_of, trailing_shape
from occupancy._base.devices import in_double, solving_device
from occupancy._graph.inputs import checked_constraints
from occupancy.projection._equilibrium import settle
from occupancy.projection._executors import is_too_small
from occupancy.projection._failure import NOT_STRICTLY_CONVEX
from occupancy.projection._operators import project
from occupancy.projection._polytopes import Polytope
from occupancy.projection._regularizers import LogBarrier, Regularizer, flat_weights
from occupancy.projection._solution import Solution
from occupancy.projection.solver.constants import CAUSAL, ITERATIONS, QUADRATIC, RESIDUAL, STATUS
from occupancy.projection.solver.problem import TABLES, Problem, Settings, weights_of_points

_BACKENDS = ("auto", "numba", "torch", "cvxpy")
MAX_CONSTRAINTS = 10_000
_TABLES = Problem._fields[:TABLES]
_FIELDS = {
    "kernel": "lower",
    "radius": "upper",
    "warm": "log_guess",
    "G": "usage",
    "listed": "budget",
}
_NEVER_SHARED = ("cost", "log_center", "log_guess")


class BregmanProjection(nn.Module):
    """Minimise <cost, q> + phi(q), or <cost, q> + D(q, center), over a polytope.

    phi is the regularizer, and D its Bregman divergence. The result is differentiable in the cost,
    the centre, the bounds or kernel, the start, the discount, the weights and the constraints, to
    any order. Batch axes broadcast. The solve runs in float64 and returns the inputs' dtype.

    Args:
        regularizer: phi; by default the log barrier. Its tensor weights become the layer's
            parameters or buffers.
        backend: "numba" (compiled, CPU), "torch" (any device), "cvxpy" (a slow reference), or
            "auto" for numba with CPU tensors or a small problem, and otherwise torch.

    Example:
        >>> mdp = environments.decoy()
        >>> box = occupancy.BoxPolytope(mdp.layout, mdp.kernel - 0.03, mdp.kernel + 0.04)
        >>> layer = occupancy.BregmanProjection(occupancy.LogBarrier())
        >>> cost = torch.rand(8, *box.point_shape, requires_grad=True)
        >>> layer(box, cost)[:, 0, 0, 1].sum().backward()
        >>> cost.grad.shape
        torch.Size([8, 3, 3, 2, 3])
    """

    def __init__(self, regularizer: Regularizer | None = None, *, backend: str = "auto") -> None:
        super().__init__()
        one_of("backend", backend, _BACKENDS)
        regularizer = _checked(LogBarrier() if regularizer is None else regularizer)
        self.backend, self._powers = backend, regularizer._powers
        for term, weight in enumerate(regularizer._weights):
            if isinstance(weight, Tensor) and not isinstance(weight, nn.Parameter):
                self.register_buffer(f"weight_{term}", weight)
            else:
                setattr(self, f"weight_{term}", weight)

    @property
    def regularizer(self) -> Regularizer:
        """The regularizer, with the layer's present weights."""
        weights = [getattr(self, f"weight_{term}") for term in range(len(self._powers))]
        return Regularizer(self._powers, tuple(weights))

    def extra_repr(self) -> str:
        return f"{self.regularizer}, backend={self.backend!r}"

    def forward(
        self,
        polytope: Polytope,
        cost: Tensor,
        *,
        center: Tensor | None = None,
        log_center: Tensor | None = None,
        warm: Solution | None = None,
        regularizer: Regularizer | None = None,
        constraints: tuple[Tensor, Any] | None = None,
    ) -> Tensor:
        """The minimiser q, `[..., *point_shape]`. Calling the layer calls this.

        The arguments are those of `solve`.

        Raises:
            ProjectionError: if any member of the batch fails.

        Example:
            >>> mdp, layer = environments.decoy(), occupancy.BregmanProjection()
            >>> q = layer(mdp.polytope(), mdp.loss)
            >>> step = layer(mdp.polytope(), 0.1 * mdp.loss, center=q)  # of mirror descent
            >>> bool((step * mdp.loss).sum() < (q * mdp.loss).sum())
            True
        """
        given = (polytope, cost, center, log_center, warm, regularizer, constraints)
        return self._project(given, strict=True)[0]

    def solve(
        self,
        polytope: Polytope,
        cost: Tensor,
        *,
        center: Tensor | None = None,
        log_center: Tensor | None = None,
        warm: Solution | None = None,
        regularizer: Regularizer | None = None,
        constraints: tuple[Tensor, Any] | None = None,
    ) -> Solution:
        """The minimiser, with a status for each member in place of an error.

        Args:
            polytope: a `BoxPolytope`, `KernelPolytope`, `StationaryBox`, `StationaryPolytope` or
                `L1Ball`.
            cost: `[..., *point_shape]`. A box also takes one value for all successors of a pair:
                `[..., L, W, A, 1]`, or `[..., H, S, A, 1]` for a time-homogeneous model.
            center: the Bregman centre, `[..., *point_shape]`, positive wherever mass is possible.
                It may lie outside the polytope. Under `Quadratic` alone it may be anything.
            log_center: its logarithm instead, for centres that would underflow.
            warm: an earlier `Solution` to start from. It changes the time, not the answer.
            regularizer: used for this call in place of the layer's.
            constraints: `(G, budget)`, for <G[k], q> <= budget[k]. G is `[..., K, *point_shape]`,
                or given for each pair as a cost may be, and the budget is `[..., K]`.

        Returns:
            A `Solution`.

        Example:
            >>> mdp, layer = environments.decoy(), occupancy.BregmanProjection()
            >>> G = torch.zeros(1, *mdp.layout.pair_shape)
            >>> G[0, 0, 0, 0] = 1  # counts action 0 in the start state
            >>> solution = layer.solve(mdp.polytope(), mdp.loss, constraints=(G, [0.1]))
            >>> round(solution.q[0, 0, 0].item(), 6), bool(solution.multipliers > 0)
            (0.1, True)
        """
        given = (polytope, cost, center, log_center, warm, regularizer, constraints)
        q, log_q, report, multipliers = self._project(given, strict=False)
        status, iterations = (report[..., i].long().to(q.device) for i in (STATUS, ITERATIONS))
        residual = report[..., RESIDUAL].to(q.dtype).to(q.device)
        return Solution(q, log_q, status, iterations, residual, multipliers)

    def minimize(
        self,
        polytope: Polytope,
        objective: Callable[[Tensor], Tensor],
        *,
        constraints: tuple[Tensor, Any] | None = None,
    ) -> Solution:
        """The minimiser of objective(q) + phi(q), for a smooth convex torch function.

        It has first derivatives in all that the objective depends on, and in the layer's inputs. A
        member that fails gets a status and a warning, which is also the solution's `message`.

        Args:
            polytope, constraints: as in `solve`.
            objective: from q `[..., *point_shape]` to one number for each member, `[...]`.

        Example:
            >>> mdp = environments.decoy()
            >>> layer = occupancy.BregmanProjection(occupancy.Entropy(1e-4))
            >>> expert = layer(mdp.polytope(), 1e-4 * mdp.loss)
            >>> found = layer.minimize(mdp.polytope(), lambda q: (q - expert).square().sum())
            >>> torch.allclose(found.q, expert, atol=1e-3)
            True
        """
        return outside_graphs(settle)(
            self, _checked_polytope(polytope), objective, True, constraints
        )

    def equilibrium(
        self,
        polytope: Polytope,
        cost: Callable[[Tensor], Tensor],
        *,
        constraints: tuple[Tensor, Any] | None = None,
    ) -> Solution:
        """The q that is the layer's answer to its own cost: q = layer(polytope, cost(q)).

        Derivatives and failures are as in `minimize`.

        Args:
            polytope, constraints: as in `solve`.
            cost: a smooth torch function from q to a cost of its shape. It must be monotone:
                <cost(p) - cost(q), p - q> >= 0 for all p and q in the polytope.

        Example:
            >>> mdp, layer = environments.decoy(), occupancy.BregmanProjection()
            >>> def crowded(q):
            ...     return mdp.loss + 5 * q.sum(-1, keepdim=True)
            >>> q = layer.equilibrium(mdp.polytope(), crowded).q
            >>> torch.allclose(q, layer(mdp.polytope(), crowded(q)))
            True
        """
        return outside_graphs(settle)(self, _checked_polytope(polytope), cost, False, constraints)

    def _project(self, given: Any, *, strict: bool) -> tuple[Tensor, Tensor, Tensor, Tensor | None]:
        problem, settings, dtype = self._posed(*given, strict=strict)  # type: ignore[misc]
        q, log_q, found, report = project(problem, settings)
        home, shape = given[1].device, (*q.shape[:-1], *given[0].point_shape)
        multipliers = None if problem.budget is None else found.to(dtype).to(home)
        if q.dtype != dtype or q.device != home:
            q, log_q = q.to(dtype).to(home), log_q.to(dtype).to(home)
        q = q.reshape(shape)
        return q, q if strict else log_q.reshape(shape), report, multipliers

    def _posed(
        self,
        polytope: Polytope,
        cost: Tensor,
        center: Tensor | None,
        log_center: Tensor | None,
        warm: Solution | None,
        regularizer: Regularizer | None,
        constraints: tuple[Tensor, Any] | None,
        strict: bool,
    ) -> tuple[Problem, Settings, torch.dtype]:
        """The checked inputs as an executor takes them, and the dtype of the answer."""
        regularizer = self.regularizer if regularizer is None else _checked(regularizer)
        _checked_polytope(polytope)
        if torch.jit.is_tracing():
            raise RuntimeError(
                "torch.jit.trace cannot record BregmanProjection: use torch.compile or torch.export"
            )
        shape, (pattern, bounds) = polytope.point_shape, polytope._unrolled()
        if polytope._boxed and CAUSAL in (marks := regularizer._marks):
            _require_causal_fits_box(polytope, marks, regularizer._weights)
        points, per_row = _points(polytope, cost, center, log_center, warm)
        if constraints is not None:
            border = checked_constraints(
                constraints, lambda usage: _on_points(polytope, "G", usage), MAX_CONSTRAINTS
            )
            points.update(border)
        has_center = center is not None or log_center is not None
        is_euclidean = (
            has_center and min(regularizer._marks) == max(regularizer._marks) == QUADRATIC
        )
        if constraints is not None or is_euclidean:
            points["cost"], per_row = _on_points(polytope, "cost", cost), not polytope._boxed
        tables = {**points, **bounds}
        dtype = common_dtype(**{k: v for k, v in tables.items() if k not in ("warm", "listed")})
        slack = max(
            [
                slack_of(table.dtype)
                for name, table in bounds.items()
                if name not in ("start", "radius")
            ]
        )
        backend, device = self.backend, solving_device(cost.device)
        if backend == "auto":
            members = 1 if cost.is_cpu else max([math.prod(t.shape[:-1]) for t in tables.values()])
            on_host = device.type == "cpu" or is_too_small(pattern, polytope._boxed, members)
            backend = "numba" if on_host else "torch"
        if backend != "torch" and device.type != "cpu":
            device = torch.device("cpu")
        given = {name: in_double(table, device) for name, table in tables.items()}
        given["weights"], places = flat_weights(regularizer, shape, given["cost"])
        if is_euclidean:  # its slope at the centre is linear, and so joins the cost
            point = given.pop("center") if center is not None else given.pop("log_center").exp()
            batch_shape(cost=given["cost"].shape[:-1], center=point.shape[:-1])
            weights = weights_of_points(given["weights"], places).sum(-1)
            given["cost"] = (
                given["cost"] - weights * point.where(point.isfinite(), 0.0) + 0 * point.detach()
            )
        elif center is not None:
            given["log_center"] = _safe_log(given.pop("center"))
        given.update(polytope._discounting(given["cost"]))  # torch 2.6 traces no | of dicts
        axes = batch_shape(**{name: table.shape[:-1] for name, table in given.items()})
        fields: dict[str, Any] = dict.fromkeys(_TABLES)
        for name, table in given.items():
            name = _FIELDS.get(name, name)
            is_ready = table.shape[:-1] == axes or (table.dim() == 1 and name not in _NEVER_SHARED)
            fields[name] = table if is_ready else table.expand(*axes, -1)
        kinds = (
            regularizer._marks,
            per_row,
            math.prod(shape),
            polytope._is_cyclic,
            polytope._is_ball,
        )
        problem = Problem(*fields.values(), places, pattern, *kinds)  # type: ignore[call-arg]
        return problem, Settings(backend, slack, strict), dtype


def _checked_polytope(polytope: Polytope) -> Polytope:
    if not isinstance(polytope, Polytope):
        raise ValueError(
            f"expected a BoxPolytope, KernelPolytope, StationaryBox, StationaryPolytope or L1Ball, "
            f"got {type(polytope).__name__}"
        )
    return polytope


def _checked(regularizer: Regularizer) -> Regularizer:
    if not isinstance(regularizer, Regularizer):
        raise ValueError(
            f"regularizer must be LogBarrier(), Entropy(), a sum or the like, got {regularizer!r}"
        )
    return regularizer


def _require_causal_fits_box(box: Polytope, marks: tuple[float, ...], weights: Any) -> None:
    if min(marks) == CAUSAL:
        raise ValueError(NOT_STRICTLY_CONVEX)
    axes = 2 if len(box.point_shape) > len(box._pair_shape) else 1
    for mark, weight in zip(marks, weights, strict=True):
        if mark == CAUSAL and isinstance(weight, Tensor) and math.prod(weight.shape[-axes:]) != 1:
            raise ValueError(
                f"PolicyEntropy has one weight for all actions and successors of a state, so in a "
                f"box the last two axes of its weight must have length 1, got {list(weight.shape)}"
            )


def _points(
    polytope: Polytope,
    cost: Tensor,
    center: Tensor | None,
    log_center: Tensor | None,
    warm: Solution | None,
) -> tuple[dict[str, Tensor], bool]:
    """The inputs that are shaped like points, flattened, and whether the cost is for each pair."""
    if center is not None and log_center is not None:
        raise ValueError("give center or log_center, not both")
    if warm is not None and not isinstance(warm, Solution):
        raise ValueError(f"warm must be a Solution from solve(), got {type(warm).__name__}")
    shape, per_pair = polytope.point_shape, _is_per_pair(polytope, cost)
    cost_shape = (*polytope._pair_shape, 1) if per_pair else shape
    trailing_shape("cost", cost, cost_shape)
    guess = None if warm is None else warm.log_q.detach()
    points = {"cost": cost.flatten(-len(cost_shape))}
    for name, table in (("center", center), ("log_center", log_center), ("warm", guess)):
        if table is not None:
            trailing_shape(name, table, shape)
            points[name] = table.flatten(-len(shape))
    return points, per_pair or not polytope._boxed


def _is_per_pair(polytope: Polytope, table: Tensor) -> bool:
    """Whether a box's table has one value for all successors of a pair."""
    of_pairs = (*polytope._pair_shape, 1)
    return (
        polytope._boxed and isinstance(table, Tensor) and table.shape[-len(of_pairs) :] == of_pairs
    )


def _on_points(polytope: Polytope, name: str, table: Tensor) -> Tensor:
    """Flat, with a value for each point."""
    if _is_per_pair(polytope, table):
        table = polytope._for_each_successor(table)
    trailing_shape(name, table, polytope.point_shape)
    return table.flatten(-len(polytope.point_shape))


def _safe_log(center: Tensor) -> Tensor:
    """The logarithm, with gradient 0 instead of NaN in the padding and where no mass can be."""
    positive = center > 0
    return torch.where(positive, torch.where(positive, center, 1.0).log(), -torch.inf)
