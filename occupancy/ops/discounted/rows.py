"""How the live points of one member respond to their prices."""

from typing import Any, NamedTuple, Protocol

import numpy as np
import torch

from occupancy.compiled.solver.priced_rows import respond_to_prices
from occupancy.structure.constants import AT_LOWER
from occupancy.structure.records import ENTRY, ROW
from occupancy.tensor.regularizer import demand_at
from occupancy.tensor.separable import Kind
from occupancy.tensor.solver.load import Loaded, Settings
from occupancy.tensor.solver.rows import Rows, respond


class Response(NamedTuple):
    """A value for each live point. The last three fields are a box's."""

    log_q: np.ndarray
    stiffness: np.ndarray  # of its row
    share: Any = None
    compliance: Any = None  # positive exactly where the entry is free
    memory: Any = None  # what the next response starts from


class Responder(Protocol):
    def __call__(self, price: np.ndarray, last: Response | None) -> Response | None:
        """None if some row has no minimum."""


def responder_for(loaded: Loaded, settings: Settings, live: np.ndarray) -> Responder:
    if not loaded.graph.boxed:
        return _Known(loaded, settings, live)
    is_users = any(isinstance(power, Kind) for power in settings.powers)
    return (_BoxInTorch if is_users else _CompiledBox)(loaded, settings, live)


class _Known:
    def __init__(self, loaded: Loaded, settings: Settings, live: np.ndarray) -> None:
        self._weights, self._powers = loaded.weights[0, live], settings.powers

    def __call__(self, price: np.ndarray, last: Response | None) -> Response:
        log_q, stiffness = demand_at(self._weights, self._powers, torch.from_numpy(price))
        return Response(log_q.numpy(), stiffness.numpy())


def _feasible_shares(loaded: Loaded) -> torch.Tensor:
    box, segments = loaded.box, loaded.graph.rows
    room = box.upper - box.lower
    filled = (1 - segments.total(box.lower)) / segments.total(room)
    return torch.where(
        segments.each(box.pinned), box.share, box.lower + room * segments.each(filled)
    )


class _CompiledBox:
    def __init__(self, loaded: Loaded, settings: Settings, live: np.ndarray) -> None:
        owner = loaded.graph.rows.owner.numpy()[live]
        pairs, firsts, self._row = np.unique(owner, return_index=True, return_inverse=True)
        self._weights = np.ascontiguousarray(loaded.weights[0].numpy()[live])
        self._powers = np.array(settings.powers)
        rows, entries = self._first = np.zeros(len(pairs), ROW), np.zeros(len(live), ENTRY)
        rows["first"], rows["last"] = firsts, np.r_[firsts[1:], len(live)]
        rows["pinned"] = loaded.box.pinned[0].numpy()[pairs]
        entries["slot"], entries["side"] = np.arange(len(live)), AT_LOWER
        entries["lower"], entries["upper"] = (bound[0].numpy()[live] for bound in loaded.box[:2])
        entries["share"] = _feasible_shares(loaded)[0].numpy()[live]
        entries["weight"] = self._weights.sum(1)

    def __call__(self, price: np.ndarray, last: Response | None) -> Response | None:
        rows, entries = (records.copy() for records in (last.memory if last else self._first))
        entries["price"] = price
        if not respond_to_prices(rows, entries, self._weights, self._powers):
            return None
        log_q = rows["log_mass"][self._row] + entries["log_share"]
        stiffness = rows["stiffness"][self._row]
        return Response(log_q, stiffness, entries["share"], entries["compliance"], (rows, entries))


class _BoxInTorch:
    def __init__(self, loaded: Loaded, settings: Settings, live: np.ndarray) -> None:
        self._tables, self._settings, self._live = loaded, settings, torch.from_numpy(live)
        share, none = _feasible_shares(loaded), torch.zeros_like(loaded.live_rows).double()
        self._first = Rows(share, share, share.log(), 0 * share, share > 1, none, none, none + 1)

    def __call__(self, price: np.ndarray, last: Response | None) -> Response | None:
        rows, segments = last.memory if last else self._first, self._tables.graph.rows
        prices = torch.zeros_like(rows.price).index_copy(
            1, self._live, torch.from_numpy(price)[None]
        )
        rows = rows._replace(price=prices, level=segments.total(rows.share * prices))
        rows, inside, _ = respond(
            self._tables, self._settings, rows, torch.ones(1, dtype=torch.bool)
        )
        if not inside.item():
            return None
        log_q = segments.each(rows.log_mass) + rows.log_share
        stiffness = segments.each(rows.stiffness)
        fields = (log_q, stiffness, rows.share, rows.compliance)
        return Response._make([*(field[0, self._live].numpy() for field in fields), rows])
