"""The one base class of this package's agents."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor

from agents.base.arguments import Common
from agents.base.learner import Learner, cannot_use, keeps
from agents.base.mailbox import Mailbox
from agents.base.saving import require_links
from agents.base.store import Store
from agents.migrate import upgraded
from agents.parts.known_kernel import KERNEL_NAMES
from occupancy import Layout
from occupancy._base.checks import whole_number
from occupancy._graph.inputs import checked_flag
from occupancy.rules.language import Value
from occupancy.rules.protocol import BANDIT, FULL, LATE, Episode
from occupancy.rules.records import is_over_links
from occupancy.rules.runs import FIRST_HORIZON, Runs, RunView
from occupancy.rules.tables import RunTables

_LEDGER = {"episodes": torch.int64, "played": torch.int64, "suffered": torch.float64}


class RuleAgent(Learner):
    """An agent that is a `Rule` at work in its runs.

    A subclass builds its parts on `_tables`, and ends its constructor with `_begin`. It writes
    `_start`, `_choose`, `_update` and `_report` for one run, in the language of rules.
    """

    sparse_kernel = True  # the command passes `mdp.polytope()` as the kernel
    _format_version = 2
    _cure = "build the agent with differentiable=True, or detach it"
    _mailboxes: tuple[Mailbox, ...] = ()  # of users' agents that the rule drives
    _learns_from_others = False  # it does not matter to its rule which policy was played
    _feedback: tuple[str, ...] = (BANDIT, LATE)  # the kinds that it can use
    _inner: tuple[Any, ...] = ()  # the `Instances` that it drives
    _has_paper = True

    def __init__(self, layout: Layout, episodes: int | None, preset: str, shared: Common) -> None:
        episodes = None if checked_flag("anytime", shared["anytime"]) else episodes
        super().__init__(layout, episodes, shared["runs"], shared["seed"])
        self._differentiable = checked_flag("differentiable", shared["differentiable"])
        self._seed = whole_number("seed", shared["seed"], least=0)
        self.preset = self._checked_preset(preset)
        self._tables = Store(
            self, self._built_for, preset, differentiable=self._differentiable, cure=self._cure
        )
        self._runs = self._tables.runner
        for name, dtype in _LEDGER.items():
            self._tables.tensors[name] = torch.zeros(self.runs, dtype=dtype)

    @property
    def differentiable(self) -> bool:
        """Whether its policy keeps a gradient."""
        return self._differentiable

    @property
    def episodes(self) -> Tensor:  # type: ignore[override]
        return self._tables.tensors["episodes"]

    @property
    def played(self) -> Tensor:  # type: ignore[override]
        return self._tables.tensors["played"]

    @property
    def suffered(self) -> Tensor:  # type: ignore[override]
        return self._tables.tensors["suffered"]

    def detach(self) -> Self:
        """Cut the history: later gradients reach back to this point alone. It works in place.

        Example:
            >>> mdp, rate = environments.decoy(), torch.tensor(0.1, requires_grad=True)
            >>> agent = agents.RobustOMD(mdp.layout, 10, learning_rate=rate, differentiable=True)
            >>> agent.update(occupancy.play(mdp, agent.policy(), episode=0))
            >>> agent.policy().requires_grad, agent.detach().policy().requires_grad
            (True, False)
        """
        for tables in self._tables.family():
            tables.tensors.update({name: t.detach() for name, t in tables.tensors.items()})
        return self

    # The rule.

    @abstractmethod
    def _start(self, run: RunView) -> Any: ...

    @abstractmethod
    def _choose(self, run: RunView, state: Any) -> Value: ...

    @abstractmethod
    def _update(self, run: RunView, state: Any, episode: Episode) -> Any: ...

    def _report(self, run: RunView, state: Any) -> dict[str, Value]:
        """Its own diagnostics."""
        return {}

    @property
    def _forgets(self) -> bool:
        """The doubling trick, which keeps the preset's proof."""
        return self._tables.preset == "paper"

    # For constructors.

    def _checked_preset(self, preset: str) -> str:
        if not isinstance(preset, str) or preset not in ("paper", "practical"):
            raise ValueError(f"preset must be 'paper' or 'practical', got {preset!r}")
        if preset == "paper" and not self._has_paper:
            agent = type(self).__name__
            raise ValueError(f"{agent} comes from no paper, so its only preset is 'practical'")
        return preset

    def _wrap(self, tables: RunTables, mailboxes: tuple[Mailbox, ...]) -> None:
        """One machine runs the whole stack, so a gradient in any part is one in all."""
        self._tables.parts.append(tables)
        self._mailboxes += mailboxes
        self._differentiable |= tables.differentiable
        for part in self._tables.family():
            part.differentiable = self._differentiable

    def _begin(self, names: Any) -> None:
        """Make the state's tables and start every run. `names` is a state of the tables' names."""
        self._names = names
        self._runs.lay_out()
        self._restart(None, torch.full((self.runs,), self._built_for or FIRST_HORIZON))
        self._tables.free_programs()
        self.detach()

    # The protocol.

    def _compiled_runs(self) -> Runs | None:
        """The runs, if playing them in a compiled loop is the same as calling the methods."""
        is_plain = self._tables.is_compiled and self._dtype is torch.float64 and not self._mailboxes
        is_plain &= self._shown_on is None
        return self._runs if is_plain and keeps(self, "policy", "update") else None

    @property
    def _runs_ahead(self) -> bool:
        return self._tables.runs_ahead

    def _perform(self, action: Callable, runs: Tensor | None, *inputs: Tensor) -> None:
        self._tables.perform(action, runs, *inputs, then=self._deliver)

    def _deliver(self) -> None:
        for mailbox in self._mailboxes:
            mailbox.deliver()

    def _policy(self, runs: Tensor | None) -> Tensor:
        for mailbox in self._mailboxes:
            mailbox.collect_policies()
        return self._tables.perform(self._policy_of_one, runs)[0]

    def _require_feedback(self, *, full: bool, late: bool) -> None:
        for kind in (FULL if full else BANDIT, *[LATE] * late):
            if kind not in self._feedback:
                raise cannot_use(self, kind, f"it can use {' and '.join(self._feedback)}")
            if kind != BANDIT and self._mailboxes:
                raise cannot_use(self, kind, "it passes only trajectories to an agent of yours")
        for inner in () if self._mailboxes else self._inner:
            inner.agent._require_feedback(full=full, late=late)

    def _learn(self, episode: Episode, runs: Tensor | None) -> None:
        self._perform(self._update_one, runs, *episode)

    def _restart(self, runs: Tensor | None, episodes: Tensor) -> None:
        self._perform(self._runs.restart, runs, episodes.contiguous())

    def _diagnostics(self, runs: Tensor | None) -> dict[str, Tensor]:
        return self._rule_diagnostics(runs) | super()._diagnostics(runs)

    def _rule_diagnostics(self, runs: Tensor | None) -> dict[str, Tensor]:
        numbers = self._tables.perform(self._diagnose_one, runs)
        return dict(zip(self._diagnostic_names, numbers, strict=True))

    def _policy_of_one(self, run: Value) -> tuple[Value]:
        return (self._runs.policy(run),)

    def _update_one(self, run: Value, *episode: Any) -> None:
        self._runs.update(run, Episode(*episode))

    def _diagnose_one(self, run: Value) -> tuple[Value, ...]:
        numbers = self._runs.ask(self._report, run)
        self._diagnostic_names = list(numbers)
        return tuple(numbers.values())

    # Saving.

    def _held_tables(self) -> dict[str, Any]:
        return self._tables.tensors

    @property
    def _computed(self) -> tuple[str, ...]:
        """The entries of a fresh state dict that add nothing to the others and the options."""
        over_links = set(filter(is_over_links, self._tables.tensors)) - {*KERNEL_NAMES}
        return ("format_version", "episodes", "iterate", "log_first", "added", *over_links)

    def _saved_tables(self) -> list[str]:
        return [name for name in self._tables.tensors if not name.startswith("_")]

    def _own_entries(self) -> dict[str, Tensor]:
        return {name: self._tables.current(name).detach() for name in self._saved_tables()}

    def _upgraded(self, saved: dict[str, Any]) -> dict[str, Any]:
        return upgraded(saved, self._tables)

    def _checked_shapes(self, saved: dict[str, Any]) -> dict[str, tuple[int, ...] | None]:
        names = [name for name in self._tables.tensors if is_over_links(name)]
        if not names or not isinstance(first := saved.get(names[0]), Tensor) or first.ndim != 2:
            return {}
        room = max(first.shape[1], 1)
        for name in names:
            if name.endswith(".successors"):
                require_links(
                    saved, name.rpartition(".")[0], self._tables.grouping, self.runs, room
                )
        return dict.fromkeys(names, (self.runs, room))

    def _adopt(self, saved: dict[str, Any]) -> None:
        self._tables.replace({name: saved[name] for name in self._saved_tables()})
