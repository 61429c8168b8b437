"""The machine that records a rule, for one run, as a program for `interpreter_jit.py`."""

import collections
import ctypes
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from numba import from_dtype, typeof, types

from occupancy._base.devices import on_host
from occupancy.rules import arithmetic_jit as arithmetic
from occupancy.rules import interpreter_jit as code
from occupancy.rules.language import REAL, WHOLE, Like, Operand, Tree, Value, map_leaves
from occupancy.rules.pointers import array_words
from occupancy.rules.program import Program, Recording, Slot

_CALLBACK = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_int64)


@functools.cache  # making numba's types would be a third of the time of tracing
def _array_type(dtype: np.dtype, axes: int) -> Any:
    return types.Array(from_dtype(dtype), axes, "C")


@functools.cache
def _whole_type(kind: Any) -> Any:
    return typeof(kind(0))


class Tracer:
    """A `Machine`. `run`, `position` and `episode` are the interpreter's counters."""

    def __init__(self) -> None:
        self.record = Recording()
        self._spare: dict[int, list[int]] = collections.defaultdict(list)  # homes, by size
        self._numbers: dict[str, Slot] = {}
        self._repeats = 1
        self.run, self.position, self.episode = map(
            self._counter, (code.RUN, code.POSITION, code.EPISODE)
        )
        self._zero = self.lift(np.zeros((), WHOLE))

    def program(self) -> Program:
        return Program(self.record)

    # Tables.

    def _home(self, address: int = 0) -> int:
        self.record.words.append(address)
        return len(self.record.words) - 1

    def _counter(self, word: int) -> Slot:
        home = self._home()
        self.record.counters[home] = word
        return Slot(Like((), WHOLE), home, moves=True)

    def given(self, like: Like) -> Slot:
        """A table whose address is given at each execution, in the order of these calls."""
        self.record.inputs.append(self._home())
        return Slot(like, self.record.inputs[-1], moves=True)

    def workspace(self, setup: Any) -> Slot:
        """The solver's memory, which belongs to the thread that executes the program."""
        home = self._home()
        self.record.workspaces[home] = setup
        return Slot(Like((int(setup.bounds[-1]),)), home, moves=True)

    def fresh(self, like: Like) -> Slot:
        """Memory that no live value uses. Python's reference counts say which are dead."""
        size = like.dtype.itemsize * math.prod(like.shape)
        if not self._spare[size]:
            memory = np.empty(size // 8 + 1)
            self.record.kept.append(memory)
            self._spare[size].append(self._home(memory.ctypes.data))
        return Slot(like, self._spare[size].pop(), spare=self._spare[size])

    def shared(self, array: np.ndarray) -> Slot:
        """An array as it is, so that changes to it are seen."""
        assert array.flags.c_contiguous
        self.record.kept.append(array)
        return Slot(Like(array.shape, array.dtype), self._home(array.ctypes.data))

    def lift(self, constant: Operand) -> Any:
        if isinstance(constant, Value):
            return constant
        if isinstance(constant, np.ndarray | torch.Tensor):
            return self.shared(np.array(np.asarray(constant), copy=None, order="C"))
        if (key := repr(float(constant))) not in self._numbers:
            self._numbers[key] = self.shared(np.array(float(constant)))
        return self._numbers[key]

    def cast(self, operand: Operand, dtype: np.dtype) -> Slot:
        if isinstance(operand, np.ndarray):
            operand = operand.astype(dtype, copy=False)
        if (value := self.lift(operand)).dtype == dtype:
            return value
        result = self.fresh(Like(value.shape, dtype))
        real, whole = (value, result) if dtype == WHOLE else (result, value)
        self.emit(arithmetic.convert, int(dtype == WHOLE), real.flat(), whole.flat())
        return result

    def broadcast(self, value: Slot, shape: tuple[int, ...]) -> Slot:
        if value.shape == shape:
            return value
        assert shape[: len(value.shape)] == value.shape, (value.shape, shape)
        result = self.fresh(Like(shape))
        self.emit(arithmetic.spread, value.flat(), result.view(value.size, -1))
        return result

    def copy(self, value: Slot) -> Slot:
        """Of 8-byte elements, whose bits a copy as float64 keeps."""
        result = self.fresh(Like(value.shape, value.dtype))
        self.copy_into(result, value)
        return result

    def copy_into(self, target: Slot, value: Slot) -> None:
        copy, source = arithmetic.OPERATIONS.index("copy"), value.flat(REAL)
        self.emit(arithmetic.combine, copy, *[source] * 3, target.flat(REAL))

    # Instructions.

    def _instruct(
        self, *instruction: Any, error: Callable[[Program], Exception] | None = None
    ) -> list:
        if error is not None:
            self.record.errors[len(self.record.code)] = error
        self.record.code.append([*instruction, 0, 0, 0, 0][:6])
        return self.record.code[-1]

    def emit(
        self, function: Any, *arguments: Any, error: Callable[[Program], Exception] | None = None
    ) -> None:
        """Call a `lean_entry_point`. A table of no axes arrives as one of one element."""
        arguments = map_leaves(self._passed, arguments)
        words, moves = self.record.words, self.record.moves
        frame, first = len(words), len(moves)

        def place(argument: Any) -> Any:
            if isinstance(argument, tuple):
                return types.BaseTuple.from_types(list(map(place, argument)), type(argument))
            if not isinstance(argument, Slot):
                is_real = isinstance(argument, float)
                words.append(int(np.float64(argument).view(WHOLE) if is_real else argument))
                return types.float64 if is_real else _whole_type(argument.__class__)
            shape, address = argument.shape or (1,), len(words) + 4
            words.extend(array_words(shape, argument.dtype.itemsize))
            words[address] = words[argument.home]
            if argument.moves:
                moves.append((address, argument.home))
            return _array_type(argument.dtype, len(shape))

        signature = tuple(map(place, arguments))
        self._instruct(code.CALL, (function, signature), frame, first, len(moves), error=error)

    def _passed(self, argument: Any) -> Any:
        return self.lift(argument) if isinstance(argument, np.ndarray) else argument

    def _point(self, home: int, source: Slot, index: Slot | None = None) -> None:
        """At element `index` of the source's first axis, or at all of it."""
        count, place = (1, self._zero) if index is None else (source.shape[0], index)
        self._instruct(code.POINT, home, source.home, place.home, source.bytes // count, count)

    # The machine.

    def combine(self, operation: str, *operands: Operand) -> Value:
        values = [self.cast(operand, REAL) for operand in operands]
        shape = max((value.shape for value in values), key=len)
        values = [v if v.size == 1 else self.broadcast(v, shape) for v in values]
        result = self.fresh(Like(shape))
        flat = [value.flat() for value in values * 3][:3]  # every operation is passed three
        self.emit(arithmetic.combine, arithmetic.OPERATIONS.index(operation), *flat, result.flat())
        return result

    def add_up(self, value: Any, kept: int) -> Value:
        value = self.cast(value, REAL)
        result = self.fresh(Like(value.shape[:kept]))
        self.emit(arithmetic.add_up, value.view(result.size, -1), result.flat())
        return result

    def pick(self, table: Operand, index: Operand) -> Any:
        table, index = self.lift(table), self.cast(index, WHOLE)
        part = Slot(Like(table.shape[1:], table.dtype), self._home(), moves=True, of=(table,))
        self._point(part.home, table, index)
        return part

    def stack(self, parts: Sequence[Any]) -> Value:
        result = self.fresh(Like((len(parts), *parts[0].shape)))
        for number, part in enumerate(parts):
            self.copy_into(self.pick(result, np.array(number)), part)
        return result

    def call(
        self, compiled: Any, twin: Callable, inputs: tuple, outputs: tuple, scratch: tuple = ()
    ) -> Any:
        results = map_leaves(lambda t: self.fresh(t) if isinstance(t, Like) else t, outputs)
        self.emit(compiled, *inputs, *results, *map_leaves(self.fresh, scratch))
        return results if len(results) > 1 else results[0]

    def call_torch(self, function: Callable, inputs: tuple, outputs: tuple[Like, ...]) -> Any:
        inputs, results = map_leaves(self.lift, inputs), tuple(map(self.fresh, outputs))
        record, raised = self.record, list[BaseException]()
        sources, targets = (map_leaves(Slot.weak, slots) for slots in (inputs, results))

        @on_host
        def callback(_: int) -> int:
            try:
                given = map_leaves(lambda slot: torch.tensor(record.array(slot))[None], sources)
                for target, found in zip(targets, function(*given), strict=True):
                    record.array(target)[...] = found[0].detach().numpy()
            except BaseException as error:  # it cannot pass through compiled code
                raised.append(error)
                return 1
            return 0

        record.kept.append(pointer := _CALLBACK(callback))
        address = ctypes.cast(pointer, ctypes.c_void_p).value
        self._instruct(code.CALL, address, error=lambda _: raised.pop())  # type: ignore[arg-type, return-value]
        return results

    def when(self, condition: Any, then: Callable[[], Tree], otherwise: Tree) -> Tree:
        usual = map_leaves(self.lift, otherwise)

        def joint(old: Slot) -> Slot:
            slot = Slot(Like(old.shape, old.dtype), self._home(), moves=True, of=(old,))
            self._point(slot.home, old)
            return slot

        def redirect(slot: Slot, new: Operand) -> None:
            fitted = self._fitted(new, slot)
            self._point(slot.home, fitted)
            slot.of += (fitted,)

        result = map_leaves(joint, usual)
        self.only(condition, lambda: map_leaves(redirect, result, then()))  # type: ignore[arg-type]
        return result

    def _fitted(self, operand: Operand, like: Slot) -> Slot:
        value = self.lift(operand)
        if value.shape != like.shape:
            value = self.broadcast(self.cast(value, REAL), like.shape)
        return self.cast(value, like.dtype)

    def only(self, condition: Any, action: Callable[..., None], *arguments: Any) -> None:
        skip = self._instruct(code.UNLESS, condition.home)
        action(*arguments)
        skip[2] = len(self.record.code)

    def for_each(self, count: int, action: Callable[..., None], *arguments: Any) -> None:
        word, first = self._home(), len(self.record.code)
        self._repeats *= count
        action(self._counter(word), *arguments)
        self._repeats //= count
        self._instruct(code.REPEAT, word, count, first)

    def require(self, condition: Any, error: Callable[..., Exception], *shown: Any) -> None:
        slots = [slot.weak() for slot in shown]
        self._instruct(
            code.REQUIRE,
            condition.home,
            error=lambda program: error(*(program.record.array(slot).item() for slot in slots)),
        )

    def read(self, tables: Any, name: str, index: Value) -> Any:
        table = self.shared(tables.tensors[name].detach().numpy())
        table.name = name
        return self.pick(table, index)

    def write(self, tables: Any, index: Value, values: dict[str, Operand]) -> None:
        stores = []
        for name, value in values.items():
            target = self.read(tables, name, index)
            source = self._fitted(value, target)
            # A table that is written first must not change what a later one gets.
            stores.append((target, self.copy(source) if source.names() - {name} else source))
        for target, source in stores:
            self._instruct(code.STORE, target.home, source.home, target.bytes)
            pieces = target.bytes // code.PIECE + 1
            self.record.logged += self._repeats * (target.bytes // 8 + 3 * pieces)
