"""What the parts for a user's agent have in common."""

from typing import Any

from torch import Tensor

from agents._shell.arguments import checked_indices
from agents._shell.holder import Holder
from agents._shell.saving import within


class Part(Holder):
    """A rule's tables, saved inside a user's state dict. Its public methods call runs `rows`."""

    _keys: tuple[str, ...]  # of its entries there

    def _checked_runs(self, rows: Tensor | None) -> Tensor | None:
        tables = self._tables
        return None if rows is None else checked_indices("rows", rows, tables.runs, tables.device)

    def _entries(self) -> tuple[Tensor, ...]:
        """One for each of the keys."""
        raise NotImplementedError

    def _adopt(self, saved: dict[str, Any]) -> None:
        """Load the entries, all of which are there."""
        raise NotImplementedError

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        destination.update(zip((prefix + key for key in self._keys), self._entries(), strict=True))
        super()._save_to_state_dict(destination, prefix, keep_vars)

    def _load_from_state_dict(
        self,
        state_dict: dict[str, Any],
        prefix: str,
        metadata: dict[str, Any],
        strict: bool,
        missing: list[str],
        *rest: Any,
    ) -> None:
        saved = within(state_dict, prefix)
        if lacking := [prefix + key for key in self._keys if key not in saved]:
            missing += lacking
        else:
            self._adopt(saved)
        others = {prefix + key: value for key, value in saved.items() if key not in self._keys}
        super()._load_from_state_dict(others, prefix, metadata, strict, missing, *rest)
