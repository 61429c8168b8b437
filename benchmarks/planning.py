"""Exact planning against the best specialist for each job. Every model is built off the clock."""

import functools
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
import numpy as np
import torch
from scipy.optimize import linprog
from scipy.sparse import csr_array, eye_array, hstack, kron

import occupancy
from benchmarks import models
from benchmarks.measure import AGAINST, against, heading, in_own_process, in_turns, megabytes, row

HORIZON, DISCOUNT, WIDTH = 50, 0.99, 0.2
Calls = tuple[Callable[[], Any], ...]  # ours, and the peer's forms; each gives values to compare


def _span(horizon: int | None, discount: float = DISCOUNT) -> dict[str, Any]:
    return {"horizon": horizon} if horizon else {"discount": discount}


def _ours(model: models.Model, horizon: int | None, width: float = 0.0) -> Callable[[], Any]:
    kind = occupancy.StationaryBox if width else occupancy.StationaryPolytope
    ends = [(1 - width) * model.kernel, (1 + width) * model.kernel] if width else [model.kernel]
    kernels, loss = kind(*ends, model.start, **_span(horizon)), torch.from_numpy(model.loss)
    states = len(model.start)
    return lambda: kernels.plan(loss, nature="worst").values.view(-1)[:states].numpy()


def _quantecon(model: models.Model, horizon: int | None) -> Calls:
    """Under a discount it gets our accuracy, and the best of three lengths of its evaluation."""
    from quantecon.markov import DiscreteDP, backward_induction

    pairs = np.divmod(np.arange(model.loss.size), model.loss.shape[1])
    peer = DiscreteDP(-model.loss.ravel(), model.kernel, 1.0 if horizon else DISCOUNT, *pairs)
    ours = _ours(model, horizon)
    if horizon:
        return ours, lambda: -backward_induction(peer, horizon)[0][0]
    epsilon = 1e-10 * np.abs(ours()).mean()

    def solve(k: int) -> np.ndarray:
        return -peer.modified_policy_iteration(epsilon=epsilon, max_iter=10**4, k=k).v

    lengths = (10, 20) if len(model.start) > 10**5 else (10, 20, 100)
    return ours, *(functools.partial(solve, k) for k in lengths)


def _storm(model: models.Model) -> Calls:
    import stormpy

    (states, actions), kernel = model.loss.shape, model.kernel
    lines = ["@type: MDP", "@parameters", "", "@reward_models", "loss", "@nr_states", f"{states}"]
    lines += ["@nr_choices", f"{states * actions}", "@model"]
    for pair, loss in enumerate(model.loss.ravel().tolist()):
        state, action = divmod(pair, actions)
        lines += [f"state {state} [0]{' init' * (state == 0)}"] * (action == 0)
        lines.append(f"\taction {action} [{loss!r}]")
        links = slice(*kernel.indptr[pair : pair + 2])
        for j, p in zip(kernel.indices[links], kernel.data[links].tolist(), strict=True):
            lines.append(f"\t\t{j} : [{(1 - WIDTH) * p!r}, {min((1 + WIDTH) * p, 1.0)!r}]")
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "model.drn")).write_text("\n".join(lines) + "\n")
        built = stormpy.build_model_from_drn[stormpy.Interval](str(path))
    wanted, mode = (
        stormpy.parse_property(f"Rmin=? [C<={HORIZON}]"),
        stormpy.UncertaintyResolutionMode,
    )

    def peer() -> np.ndarray:
        found = stormpy.model_checking(built, wanted, uncertainty_resolution_mode=mode.ROBUST)
        return np.array(found.get_finite_value_vector())

    return _ours(model, HORIZON, WIDTH), peer


@numba.njit
def _robust_value_iteration(starts: Any, successors: Any, chances: Any, loss: Any) -> Any:
    """Each row is sorted by insertion, from its last order. It stops on the span of the change."""
    values, order = np.zeros(len(loss)), np.arange(len(chances))
    while True:
        new = np.full(len(loss), np.inf)
        for pair in range(loss.size):
            for i in range(starts[pair] + 1, starts[pair + 1]):
                link, j = order[i], i
                while (
                    j > starts[pair] and values[successors[order[j - 1]]] < values[successors[link]]
                ):
                    order[j], j = order[j - 1], j - 1
                order[j] = link
            mean, left = 0.0, WIDTH
            for i in range(starts[pair], starts[pair + 1]):
                added = min(2 * WIDTH * chances[order[i]], left)
                mean += ((1 - WIDTH) * chances[order[i]] + added) * values[successors[order[i]]]
                left -= added
            s, a = divmod(pair, loss.shape[1])
            new[s] = min(new[s], loss[s, a] + DISCOUNT * mean)
        change, values = DISCOUNT / (1 - DISCOUNT) * (new - values), new
        found = values + (change.max() + change.min()) / 2
        if change.max() - change.min() < 2e-10 * found.min():
            return found


def _numba(model: models.Model) -> Calls:
    rows = (model.kernel.indptr, model.kernel.indices, model.kernel.data)
    return _ours(model, None, WIDTH), lambda: _robust_value_iteration(*rows, model.loss)


def _highs(side: int, horizon: int | None, count: int) -> Calls:
    """Each budget allows nine tenths of the unconstrained use of a random table."""
    model, layers = models.grid(side, 1), horizon or 1
    flow = occupancy.StationaryPolytope(model.kernel, model.start, **_span(horizon, 0.95))
    loss = torch.from_numpy(model.loss)
    usage = torch.from_numpy(np.random.default_rng(1).random((count, *loss.shape)))
    budget = 0.9 * (usage * flow.plan(loss).q.view(layers, *loss.shape).sum(0)).sum((1, 2))
    later = eye_array(layers, k=-1) if horizon else 0.95 * eye_array(1)
    balance = kron(eye_array(layers * side**2), np.ones((1, 4))) - kron(later, model.kernel.T)
    tables = (np.tile(model.loss.ravel(), layers), usage.flatten(1).repeat(1, layers), budget)
    start = np.r_[model.start, np.zeros((layers - 1) * side**2)]

    def peer(method: str) -> float:
        return linprog(*tables, balance, start, method=method).fun

    return (
        lambda: flow.plan(loss, constraints=(usage, budget)).value.item(),
        *(functools.partial(peer, method) for method in ("highs-ds", "highs-ipm")),
    )


def _taxi() -> models.Model:
    """QuantEcon needs rows that sum to 1, so an episode that ends goes to one more state."""
    kernel, loss, start, _ = models.stationary_taxi(1)
    ends = np.r_[1 - kernel.sum(1), np.ones(loss.shape[1])]
    kernel.resize(len(ends), len(start))
    kernel = hstack([kernel, csr_array(ends[:, None])], format="csr")
    return models.Model(kernel, np.pad(loss, ((0, 1), (0, 0))), np.r_[start, 0], 1)


def _garnet(states: int) -> models.Model:
    return models.garnet(states, 1)


CASES: dict[str, tuple[str, Callable[[], Calls]]] = {
    "Horizon, Taxi": ("QuantEcon", lambda: _quantecon(_taxi(), HORIZON)),
    "Horizon, Garnet 10,000": ("QuantEcon", lambda: _quantecon(_garnet(10**4), HORIZON)),
    "Horizon, Garnet 100,000": ("QuantEcon", lambda: _quantecon(_garnet(10**5), HORIZON)),
    "Discount, Taxi": ("QuantEcon", lambda: _quantecon(_taxi(), None)),
    "Discount, Garnet 1,000": ("QuantEcon", lambda: _quantecon(_garnet(1000), None)),
    "Discount, Garnet 3,000": ("QuantEcon", lambda: _quantecon(_garnet(3000), None)),
    "Discount, 100 x 100 grid": ("QuantEcon", lambda: _quantecon(models.grid(100, 1), None)),
    "Discount, Garnet 1,000,000": ("QuantEcon", lambda: _quantecon(_garnet(10**6), None)),
    "Worst case, horizon, Garnet 10,000": ("Storm", lambda: _storm(_garnet(10**4))),
    "Worst case, discount, Garnet 1,000": ("Numba", lambda: _numba(_garnet(1000))),
    "1 constraint, 20 x 20 grid, horizon 20": ("HiGHS", lambda: _highs(20, 20, 1)),
    "3 constraints, the same": ("HiGHS", lambda: _highs(20, 20, 3)),
    "2 constraints, 40 x 40 grid, discount 0.95": ("HiGHS", lambda: _highs(40, None, 2)),
}
# Ours alone, at a size and at ten times as many states.
GROWTH: dict[str, tuple[int, Callable[[int], Callable[[], Any]]]] = {
    "Horizon, Garnet": (10**4, lambda n: _ours(_garnet(n), HORIZON)),
    "Discount, Garnet": (10**4, lambda n: _ours(_garnet(n), None)),
    "Discount, grid": (10**4, lambda n: _ours(models.grid(round(n**0.5), 1), None)),
    "Worst case, horizon, Garnet": (10**4, lambda n: _ours(_garnet(n), HORIZON, WIDTH)),
    "Worst case, discount, Garnet": (1000, lambda n: _ours(_garnet(n), None, WIDTH)),
    "3 constraints, grid, horizon 20": (400, lambda n: _highs(round(n**0.5), 20, 3)[0]),
    "2 constraints, grid, discount 0.95": (1600, lambda n: _highs(round(n**0.5), None, 2)[0]),
}


def _relative(ours: np.ndarray, theirs: list[np.ndarray]) -> float:
    return max(np.abs(ours - own).max() for own in theirs) / np.abs(ours).max()


def _peak_of_a_million() -> float:
    _ours(_garnet(10**6), None)()
    return megabytes(peak=True)


def main(device: torch.device) -> None:
    heading("Planning on one thread. Differences are relative.", AGAINST)
    for name, (peer, build) in CASES.items():  # HiGHS's own tolerance is 1e-7
        against(name, peer, build(), _relative, 1e-6 if peer == "HiGHS" else 1e-9)
    print(f"\nA million states take {in_own_process(_peak_of_a_million):,.0f} MB, with the model.")
    heading("Ten times the states.", ("Case", "States", "ms", "ms at ten times", "Ratio"))
    for name, (states, build) in GROWTH.items():
        small, large = in_turns(build(states), build(10 * states), turns=3)
        row(name, f"{states:,}", f"{small:,.1f}", f"{large:,.1f}", f"{large / small:.1f}")
