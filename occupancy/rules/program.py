"""A traced rule: its tables, its instructions, and how to execute it."""

import ctypes
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from occupancy.projection.solver.layered.setup import Setup, workspace
from occupancy.rules import interpreter_jit as interpreter
from occupancy.rules.language import Like, Value
from occupancy.rules.pointers import address_of
from occupancy.rules.records import OutOfRoom

_NONE = np.zeros(0, np.int64)


class Slot(Value):
    """A table of a program, known by the word that holds its address.

    Args:
        moves: the address changes as the program runs.
        of: the tables that it may lie in.
        spare: where its memory goes back to once nothing refers to it.
    """

    _spare: list[int] | None = None
    name: str | None = None  # of a state's table

    def __init__(
        self,
        like: Like,
        home: int,
        *,
        moves: bool = False,
        of: tuple["Slot", ...] = (),
        spare: list[int] | None = None,
    ) -> None:
        self.shape, self.dtype, self.size = tuple(like.shape), like.dtype, math.prod(like.shape)
        self.home, self.moves, self.of, self._spare = home, moves, of, spare
        self.bytes = self.size * self.dtype.itemsize

    def __del__(self) -> None:
        if self._spare is not None:
            self._spare.append(self.home)

    def view(self, *shape: int, dtype: np.dtype | None = None) -> "Slot":
        rest = self.size // abs(math.prod(shape) or 1)
        like = Like(tuple(rest if n < 0 else n for n in shape), dtype or self.dtype)
        return Slot(like, self.home, moves=self.moves, of=(self,))

    def flat(self, dtype: np.dtype | None = None) -> "Slot":
        return self.view(self.size, dtype=dtype)

    def weak(self) -> "Slot":
        """For reading it while its instruction runs or has just failed. It holds no memory."""
        return Slot(Like(self.shape, self.dtype), self.home)

    def names(self) -> set[str]:
        """The state's tables that it may lie in."""
        return {self.name} if self.name else set().union(*(slot.names() for slot in self.of))


@dataclass
class Recording:
    words: Any = field(default_factory=lambda: [0] * interpreter.REGISTERS)
    code: list[list[Any]] = field(default_factory=list)
    moves: list[tuple[int, int]] = field(default_factory=list)  # into a frame, from a home
    counters: dict[int, int] = field(default_factory=dict)  # homes that point at other words
    inputs: list[int] = field(default_factory=list)
    workspaces: dict[int, Setup] = field(default_factory=dict)
    errors: dict[int, Callable[["Program"], BaseException]] = field(default_factory=dict)
    kept: list[Any] = field(default_factory=list)  # all that the words point at
    logged: int = 0  # the most words that one execution adds to the log

    def array(self, slot: Slot) -> np.ndarray:
        """A table as it is now."""
        memory = (ctypes.c_char * slot.bytes).from_address(int(self.words[slot.home]))
        return np.frombuffer(memory, slot.dtype).reshape(slot.shape)  # type: ignore[call-overload, unused-ignore]


class Program:
    """One thread at a time may execute it."""

    def __init__(self, record: Recording) -> None:
        self.record = record
        for instruction in record.code:
            if isinstance(instruction[1], tuple):
                instruction[1] = address_of(*instruction[1])
        record.words = words = np.array(record.words, np.int64)
        for home, word in record.counters.items():
            words[home] = words.ctypes.data + 8 * word
        self._code = np.array(record.code, np.int64).reshape(-1, 6)
        self._moves = np.array(record.moves, np.int64).reshape(-1, 2)
        self._log = _NONE
        self._memory: np.ndarray | None = None
        self._largest = max(record.workspaces.values(), key=lambda s: s.bounds[-1], default=None)

    @property
    def microseconds(self) -> float:
        """Of one execution, roughly. It only decides whether threads are worth waking."""
        solves = sum(setup.microseconds for setup in self.record.workspaces.values())
        return solves + 0.002 * self.record.logged

    def execute(
        self,
        runs: np.ndarray,
        positions: np.ndarray,
        addresses: Sequence[int],
        first: int,
        stop: int,
    ) -> BaseException | None:
        """See `interpreter.execute`. After a failure, which is returned, call `undo`."""
        record, words = self.record, self.record.words
        for home, address in zip(record.inputs, addresses, strict=True):
            words[home] = address
        if self._largest and (memory := workspace(self._largest)) is not self._memory:
            self._memory, words[list(record.workspaces)] = memory, memory.ctypes.data
        if len(self._log) < (size := record.logged * len(positions)):
            self._log = np.empty(size, np.int64)
        try:
            status = interpreter.execute(
                self._code, self._moves, words, self._log, runs, positions, first, stop
            )
        except BaseException as raised:  # as by Ctrl-C, while a part of the solver is compiled
            return raised
        if not status:
            return None
        if status == interpreter.OUT_OF_ROOM:
            return OutOfRoom()
        if error := record.errors.get(words[interpreter.FAILED_AT]):
            return error(self)
        return ValueError(f"the state of run {self.run} is damaged: it points outside its tables")

    @property
    def run(self) -> int:
        """The run that was executed last."""
        return int(self.record.words[interpreter.RUN])

    @property
    def episode(self) -> int:
        return int(self.record.words[interpreter.EPISODE])

    def undo(self) -> None:
        """Put back all that the last episode has stored."""
        words = self.record.words
        interpreter.execute(self._code, self._moves, words, self._log, _NONE, _NONE, 0, 0)
        for instruction in self.record.code:
            if instruction[0] == interpreter.REPEAT:  # a failure leaves a loop half way
                words[instruction[1]] = 0
