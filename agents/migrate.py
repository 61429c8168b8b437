"""Reading the state dicts of earlier formats, which docs/reports.md lists."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from agents.base.saving import entry
from agents.base.store import Store
from agents.parts.confidence import SET_NAMES
from agents.parts.descent import POTENTIAL
from agents.parts.known_kernel import KnownKernel
from occupancy._graph.inputs import checked_kernels
from occupancy.rules.language import by_name
from occupancy.rules.records import Counts, counts_named, row_widths

_DROPPED = (  # they follow from the confidence set, or were never used
    *("bonus", "empirical", "optimistic", "bonus.counters", "bonus.paid"),
    *("confidence.live", "confidence.frozen", "confidence.allowance", "stale"),
)


def upgraded(saved: dict[str, Any], store: Store) -> dict[str, Any]:
    """A built-in agent's entries in today's format. Its `store` tells which kind it is."""
    if saved["format_version"] == 1:
        saved = _from_version_1(dict(saved), store)
    if POTENTIAL in store.tensors:  # a mere guess, which earlier states lack
        saved = {POTENTIAL: torch.full_like(store.tensors[POTENTIAL], -torch.inf)} | saved
    added = [name for name in store.tensors if name.startswith("added.")]
    return {name: torch.zeros_like(store.tensors[name]) for name in added} | saved


def _from_version_1(saved: dict[str, Any], store: Store) -> dict[str, Any]:
    today, runs, layout = store.tensors, store.runs, store.layout

    def taken(key: str, *shape: int) -> Tensor:
        table = entry(saved, key, shape)
        del saved[key]
        return table

    if SET_NAMES.epoch in today:
        saved |= sparse_set(saved, store, "confidence.", ["stale"] * ("stale.counts" in today))
    if "rewards" in today:  # UCBVI
        saved |= _FromDense(saved, store).counts({"counts": "transitions"})
        del saved["counts"]
        tallies = taken("tallies", runs, *layout.pair_shape, 3)
        saved["visits"], saved["rewards"], saved["squares"] = tallies.unbind(-1)
        saved["corruption"], saved["loss_corruption"] = taken("corruption", runs, 2).unbind(-1)
    if "log_first" in today:  # O-REPS
        saved["log_first"] = taken("first", runs, *layout.pair_shape).log()
        dense = taken("kernel", runs, *layout.triple_shape).cpu().double()
        saved["kernel"] = KnownKernel.of(checked_kernels("kernel", layout, dense)).packed()
    if "master.rate" in today:  # Corral
        saved["master.rate"] = taken("master.tuning", runs, 3)[:, 0]
    for name in today.keys() & {"phase", "remaining"}:  # Stabilise
        saved[name] = taken(name, today[name].numel()).reshape(runs, -1)
    kept = {key: value for key, value in saved.items() if key in today or key not in _DROPPED}
    return kept | {"format_version": torch.tensor(2)}


def sparse_set(
    saved: Mapping[str, Any], store: Store, prefix: str, others: Sequence[str] = ()
) -> dict[str, Tensor]:
    """The tables of a confidence set whose dense ones start with `prefix`, and `others` of counts.

    `ConfidenceSet` still saves itself in this way.
    """
    names = {f"{prefix}{name}": f"confidence.{name}" for name in ("live", "frozen")}
    dense, bounds = _FromDense(saved, store), SET_NAMES.bounds
    found = dense.counts(names | {name: name for name in others})
    listed = dense.listed["confidence.frozen"]
    lower, upper = (dense.by_row(f"{prefix}{name}") for name in ("lower", "upper"))
    return found | {
        bounds.lower: dense.on_links(lower, listed),
        bounds.upper: dense.on_links(upper, listed),
        bounds.unseen: torch.from_numpy((upper * ~listed).max(-1)),
    }


class _FromDense:
    """Reads the dense tables of `saved`, into at least the room that the `store` has."""

    def __init__(self, saved: Mapping[str, Any], store: Store) -> None:
        self._saved, self._grouping, self._runs = saved, store.grouping, store.runs
        self._room, self._list_all = store.room, store.lists_all
        self._real = np.arange(store.layout.width) < row_widths(store.grouping)[:, None]

    def counts(self, names: Mapping[str, str]) -> dict[str, Tensor]:
        """`names` maps each dense table to its new name. All get the same room."""
        _, width, actions = self._grouping.available.shape
        shape = (self._runs, len(self._real) // actions, actions, width)
        dense = {
            new: entry(self._saved, old, shape).cpu().numpy().reshape(self._runs, -1, width)
            for old, new in names.items()
        }
        self.listed = {new: self._real & ((t > 0) | self._list_all) for new, t in dense.items()}
        self._room = max(
            self._room, *(int(mask.sum((1, 2)).max()) for mask in self.listed.values())
        )
        found: dict[str, Tensor] = {}
        for name, listed in self.listed.items():
            starts = torch.from_numpy(np.pad(listed.sum(-1).cumsum(-1), ((0, 0), (1, 0))))
            successors = self.on_links(np.broadcast_to(np.arange(width), listed.shape), listed)
            counts = Counts(starts, successors, self.on_links(dense[name], listed))
            found |= by_name(counts_named(name), counts)
        return found

    def by_row(self, key: str) -> np.ndarray:
        available, _, row_of = self._grouping
        table = entry(self._saved, key, (self._runs, *available.shape, available.shape[1]))
        rows = np.zeros((self._runs, *self._real.shape))
        rows[:, row_of[available]] = table.cpu().numpy()[:, available]
        return rows

    def on_links(self, table: np.ndarray, listed: np.ndarray) -> Tensor:
        values = np.zeros((self._runs, self._room), table.dtype)
        values[np.arange(self._room) < listed.sum((1, 2))[:, None]] = table[listed]
        return torch.from_numpy(values)
