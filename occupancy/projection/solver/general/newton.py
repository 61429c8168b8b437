"""Newton's method on the optimality conditions, as policy iteration.

Every iterate is the exact occupancy of a policy, so it is feasible. Newton's step gives the
potentials and the multipliers, and each state improves its policy against them. Under causal
entropy alone this is soft policy iteration. Each pass tries one point for every unfinished member.
"""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from occupancy._base.segments import log_sums
from occupancy.projection.solver.constants import (
    INFEASIBLE,
    MAX_RESTARTS,
    NOT_CONVERGED,
    QUADRATIC,
    SOLVED,
)
from occupancy.projection.solver.general.improve import descends, following, improved, soft_policy
from occupancy.projection.solver.general.linear import Algebra
from occupancy.projection.solver.general.linearisation import Linearisation
from occupancy.projection.solver.general.load import Model, load, log_policy_of
from occupancy.projection.solver.general.masses import chain_of, log_masses
from occupancy.projection.solver.general.multipliers import Multipliers
from occupancy.projection.solver.general.point import (
    Point,
    Prices,
    Shares,
    allowance,
    charged,
    choose,
    error_of,
    is_in_doubt,
    moved,
    point_at,
    released,
    unexplained,
)
from occupancy.projection.solver.general.shares import best_shares, holding
from occupancy.projection.solver.problem import Answer, Problem, Settings
from occupancy.projection.solver.terms import price_at, weight_of

MAX_PASSES = 400  # and four times as many under constraints
_SHORTER, _TRUSTED, _PLAIN, _WHOLE = range(4)
_CAREFUL, _TURNS = 12, 32
_FEW = 8  # one member in so many is few
_FEWEST_TO_PART = 2000  # points in a batch
_LINGERING = 24  # passes for which a few may hold up the rest


class Iterate(NamedTuple):
    point: Point
    prices: Prices
    error: Tensor  # [B], in units of what is allowed
    steps: Tensor


def _point(
    model: Model,
    algebra: Algebra,
    shares: Shares,
    log_policy: Tensor,
    wanted: Tensor,
    guess: Tensor | None = None,
) -> Point:
    log_mass = log_masses(model, algebra, log_policy, shares.log_share, wanted, guess)
    return point_at(model, shares, log_policy, log_mass)


def _start(model: Model, algebra: Algebra, log_guess: Tensor | None, wanted: Tensor) -> Iterate:
    """From the guess where it has mass everywhere, and otherwise from the uniform policy."""
    graph, shares, is_warm = model.graph, Shares(), torch.zeros_like(wanted[:, None])
    log_q, none = torch.zeros_like(model.cost), torch.zeros_like(model.start)
    if log_guess is not None:
        guess = torch.where(model.live, model.own(log_guess), 0.0)
        log_q = torch.where(is_warm := guess.isfinite().all(1, keepdim=True), guess, log_q)
    cost, log_rows = model.cost + model.centre, log_q
    prices = Prices(cost, None, none, none.clone(), model.cost.abs() + model.centre.abs())
    if model.box is not None:
        log_rows = log_sums(log_q, model.live, graph.row, graph.rows)
        log_share, near = log_q - model.on_points(log_rows), 1e-15 * (4 + 4 * log_q.abs())
        lower, upper = model.box[:2]
        at_lower, at_upper = ((log_share - end.log()).abs() < near for end in (lower, upper))
        held = is_warm & (at_lower | (at_upper & (upper < 1))) & (log_q > -1e4)
        offer = torch.where(is_warm, price_at(model.weights, model.powers, log_q)[0], cost)
        shares = best_shares(
            holding(model, held, torch.where(at_lower, lower, upper)), offer, log_rows * is_warm
        )
        shares = shares._replace(free=shares.free & ~held, force=shares.force * ~held)
        prices = prices._replace(level=model.in_rows(shares.share * cost), offer=cost)
    log_policy = log_policy_of(log_rows.where(is_warm, 0.0), model.live_rows, graph.actions)[0]
    if not model.powers:
        log_policy, prices = soft_policy(model, algebra, prices, wanted)
    point = _point(model, algebra, shares, log_policy, wanted)
    return Iterate(point, prices, none[:, 0] + math.inf, 0 * none[:, 0])


def _direction(
    model: Model, algebra: Algebra, now: Iterate, multipliers: Multipliers, wanted: Tensor
) -> tuple[Prices, Tensor]:
    """The prices after Newton's step, and its change of ln q."""
    point, prices = now.point, multipliers.rescaled(now.point, now.prices, wanted)
    (of_points, of_rows), residual = allowance(model, point), prices.level - point.stationary
    is_open = model.live_rows & wanted[:, None] & (residual.abs() > 0.1 * of_rows)
    residual, free = torch.where(is_open, residual, 0.0), point.free
    if model.box is not None:
        excess = unexplained(model, point, prices.offer - point.price)
        is_open = free & wanted[:, None] & (excess.abs() > 0.1 * of_points)
        residual = model.on_points(residual) + torch.where(is_open, excess, 0.0)
    linear = Linearisation(model, algebra, point)
    forcing = (now.error[:, None] * model.tolerance).clamp(1e-8, 1e-2)
    accuracy: Any = 1e-3 / model.steps if model.graph.cyclic or model.causal is not None else None
    if model.graph.cyclic and algebra.iterates:  # it mixes well, so errors do not add up
        accuracy = 1e-2
    potentials, change, _ = linear.solve(residual, 0.0, forcing, accuracy)
    if len(model.usage):
        more = multipliers.step(point, linear, change, wanted, (forcing, accuracy))
        if more is not None:
            potentials, change = potentials + more.potentials, change + more.change
            prices = charged(model, point, prices, more.cost, more.size)
    return moved(model, point, prices, potentials), change


def _evaluated(model: Model, algebra: Algebra, point: Point, prices: Prices) -> Prices:
    """The prices under the policy's own values, against which any improvement is a descent."""
    chain = chain_of(model, point.log_policy, point.share)
    mean = (
        chain.back * model.graph.by_state((prices.level - point.stationary) * model.live_rows)
    ).sum(-1)
    return moved(model, point, prices, algebra(chain).solve(mean, False))


class _Search(NamedTuple):
    """What each member tries next. The fields are `[B, 1]`.

    Far from the answer, each way to cut a step back makes no headway on some problems. So they take
    turns: a shorter Newton step; the whole one, in a trust region; plain policy iteration in one.
    After many cuts come some whole steps with no test, which cross a curved valley at once.
    """

    turn: Tensor
    length: Tensor
    radius: Tensor

    @property
    def way(self) -> Tensor:
        way = self.turn % 6
        return torch.where(self.turn < _CAREFUL, way.where(way <= _PLAIN, _SHORTER), _WHOLE)

    def after(self, change: Tensor, accepted: Tensor) -> "_Search":
        (turn, length, radius), way, accepted = self, self.way, accepted[:, None]
        size = change.abs().amax(1, keepdim=True)
        shorter = length * (0.5 * length).clamp_max(0.25).sqrt()
        shorter = shorter.maximum((0.1 * length).minimum(1 / size))
        smaller = torch.where(
            radius > 1, 1 / (1 + 3 * (way == _TRUSTED)), radius * radius.clamp(1e-6, 0.25)
        )
        accepted = accepted | ~(length * size.clamp_min(1) > 1e-8) | (radius < 1e-25)  # in vain
        turn = torch.where(
            accepted & ((length < 1) | (radius <= 1) | (way == _WHOLE)), (turn + 1) % _TURNS, turn
        )
        length = torch.where(accepted | (way != _SHORTER), 1.0, shorter)
        return _Search(turn, length, torch.where(accepted | (way == _SHORTER), 2.0, smaller))


class _Progress(NamedTuple):
    """All that one pass hands to the next. The masks are `[B]`."""

    now: Iterate
    search: _Search
    change: Tensor  # of ln q, in the last Newton step
    running: Tensor
    solved: Tensor
    fresh: Tensor  # its last trial was accepted, so it needs a new direction
    is_light: Tensor  # its masses underflowed

    @property
    def is_trusted(self) -> Tensor:
        return self.running & (self.search.radius[:, 0] <= 1)

    @property
    def is_plain(self) -> Tensor:
        return self.is_trusted & (self.search.way[:, 0] == _PLAIN)


def _reviewed(model: Model, multipliers: Multipliers, at: _Progress) -> tuple[_Progress, Tensor]:
    """With the members that are done taken out. Also what the host must know of the others."""
    error = error_of(model, at.now.point, at.now.prices)
    solved = at.solved | (at.running & (error <= 1) & multipliers.are_met(at.now.point))
    running = at.running & ~solved & ~multipliers.infeasible
    at = at._replace(
        now=at.now._replace(error=error), running=running, solved=solved, fresh=running & at.fresh
    )
    is_one_of_many = running.cumsum(0) > len(running) // _FEW
    masks = [running, is_one_of_many, at.fresh, at.is_trusted, at.is_plain, at.is_light]
    return at, torch.stack(masks).any(1)


def _turned(model: Model, algebra: Algebra, multipliers: Multipliers, at: _Progress) -> _Progress:
    """With a new direction for the fresh members."""
    now, fresh = at.now, at.fresh
    now = now._replace(point=released(model, now.point, now.prices, fresh & (now.steps > 0)))
    prices, change = _direction(model, algebra, now, multipliers, fresh)
    now = now._replace(prices=choose(fresh, prices, now.prices))
    return at._replace(now=now, change=torch.where(fresh[:, None], change, at.change))


def _tried(
    model: Model, algebra: Algebra, at: _Progress, any_trusted: bool, any_plain: bool
) -> _Progress:
    """Each member tries one point, and moves there if it lowers its objective."""
    (point, prices, error, steps), search = at.now, at.search
    tried, predicted, way = prices, at.change, search.way[:, 0]
    if any_plain:
        tried = choose(at.is_plain, _evaluated(model, algebra, point, prices), prices)
        predicted = predicted * ~at.is_plain[:, None]
    radius = search.radius if any_trusted else None
    step = improved(model, point, tried, predicted, search.length, radius)
    trial = _point(model, algebra, *step, at.running, point.log_mass)
    accepted = descends(model, point, tried, trial, way != _SHORTER) | (way == _WHOLE)
    accepted = at.running & accepted & trial.stationary.sum(1).isfinite()
    prices = choose(accepted, following(model, point, tried, trial), prices)
    return at._replace(
        now=Iterate(choose(accepted, trial, point), prices, error, steps + accepted),
        search=search.after(at.change * model.live, accepted),
        fresh=accepted,
        is_light=at.running & trial.log_mass[:, 0].isnan() & algebra.in_range,
    )


def one_pass(
    model: Model, algebra: Algebra, multipliers: Multipliers, at: _Progress, flags: list[bool]
) -> tuple[_Progress, Tensor]:
    """Over layers and without constraints it reads no value, so `torch.compile` can fuse it."""
    any_fresh, any_trusted, any_plain = flags
    at = _turned(model, algebra, multipliers, at) if any_fresh else at
    return _reviewed(model, multipliers, _tried(model, algebra, at, any_trusted, any_plain))


def _newton(
    model: Model, algebra: Algebra, now: Iterate, multipliers: Multipliers, running: Tensor
) -> tuple[Iterate, Tensor, Tensor | None]:
    """Also the members that it solved, and the few that it left, since each pass costs as much as
    the whole batch. The host waits once between two passes."""
    ones, change = torch.ones_like(now.error[:, None]), torch.zeros_like(model.cost)
    masks = (
        running,
        torch.zeros_like(running),
        running,
        running & now.point.log_mass[:, 0].isnan(),
    )
    at = _Progress(now, _Search(0 * ones, ones, 2 * ones), change, *masks)
    at, unread = _reviewed(model, multipliers, at)
    lingering, is_large = 0, model.cost.numel() > _FEWEST_TO_PART
    for passes in range(MAX_PASSES * (1 + 3 * bool(len(model.usage)))):
        any_running, are_many, *flags, underflows = algebra.wait(unread)
        if underflows:
            algebra.in_range, (point, prices, _, steps) = False, at.now
            point = _point(model, algebra, Shares(*point[:5]), point.log_policy, at.running)
            at = at._replace(now=Iterate(point, prices, error_of(model, point, prices), steps))
        if not any_running:
            break
        if (lingering := lingering + (is_large and not are_many)) > max(_LINGERING, passes // 2):
            return at.now, at.solved, at.running
        at, unread = one_pass(model, algebra, multipliers, at, flags)
    return at.now, at.solved, None


@torch.no_grad()
def solve(problem: Problem, settings: Settings, light: float = 0.0) -> Answer:
    """Of a flat problem. Its tape is empty. A quadratic term judges each point as if it had the
    mass `light` more."""
    model, status = load(problem, settings)
    if light:
        model = model._replace(firmness=light * weight_of(model.weights, model.powers, QUADRATIC))
    running = solved = status == SOLVED
    none = model.cost.new_zeros(len(status), 0)
    if problem.boxed and not all(len(links.row) for links in model.graph.on_host):
        failed = none.new_full((len(status), problem.points), math.nan)  # no member is valid
        report = torch.stack([status.double(), 0 * status, math.inf + status, 0 * status], 1)
        return Answer(failed, failed.clone(), math.nan * model.budget.T, report, none)
    algebra, multipliers = Algebra(model, patient=False), Multipliers(model, problem, settings)
    if problem.boxed:  # the host builds these tables at their first use, which a pass must not be
        _ = model.graph.source, model.graph.target
    now, left = _start(model, algebra, problem.log_guess, running), list[Tensor]()
    for _ in range(MAX_RESTARTS + 3):
        now, found, slow = _newton(model, algebra, now, multipliers, running)
        left += [] if slow is None else [slow.cpu().nonzero()[:, 0]]
        doubt = found & is_in_doubt(model, now.point, now.prices)
        solved, running = (solved & ~running) | (found & ~doubt), doubt
        if not running.any():
            break
        now = now._replace(prices=multipliers.exact(now.point, now.prices, running))

    log_q = model.given(now.point.log_q.where(model.live, -math.inf), problem.points, -math.inf)
    log_q, found = (table.where(solved[:, None], math.nan) for table in (log_q, multipliers.values))
    residual = (now.error * model.tolerance[:, 0]).where(status == SOLVED, math.inf)
    status = torch.where((status == SOLVED) & ~solved, NOT_CONVERGED, status)
    status = torch.where(multipliers.infeasible, INFEASIBLE, status)
    report = torch.stack([status.double(), now.steps, residual, 0 * now.steps], 1)
    answer = Answer(log_q.exp(), log_q, found, report, none)
    if not left:
        return answer
    members = torch.cat(left).to(status.device, non_blocking=True)
    return answer.merged(members, solve(problem.select(members), settings, light))
