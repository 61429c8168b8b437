"""Runs a traced rule: a list of instructions, most of which call a compiled primitive.

A program's memory is one array of words. Each table has a home there, which holds its address. A
primitive's arguments lie in a frame of words, and it is called through a pointer, so neither a
new rule nor this loop ever compiles a primitive again. `tracer.py` writes the programs.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from occupancy._base.jit import Array, lean_entry_point, step
from occupancy._base.views import intrinsic
from occupancy.rules.pointers import RAISED

# An instruction is one of these, and up to five operands.
CALL = 0  # function, frame, first, last: the frame gets the addresses that `moves` lists
POINT = 1  # home, source, index, stride, rows: at row `index` of the source, if it has one
UNLESS = 2  # condition, target: jump if the condition is 0
STORE = 3  # destination, source, bytes: the one instruction that changes a state
REQUIRE = 4  # condition
REPEAT = 5  # counter, count, target: count up, and jump while below the count. Then back to 0

RUN, POSITION, EPISODE, LOGGED, FAILED_AT = range(5)  # the first words of a program
REGISTERS = 5
PIECE = 1024  # bytes. An episode changes few pieces of a large table, and only those are stored
OUT_OF_ROOM = -1  # a primitive's status. 0 is success, and all others are failures

_WORD = ir.IntType(64)


@intrinsic
def _call(_: Any, function: Any, frame: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointer = builder.inttoptr(arguments[0], ir.FunctionType(_WORD, [_WORD]).as_pointer())
        status = builder.call(pointer, [arguments[1]])
        with cgutils.if_unlikely(builder, builder.icmp_signed("==", status, _WORD(RAISED))):
            context.call_conv.return_exc(builder)
        return status

    return types.int64(types.int64, types.int64), build


@intrinsic
def _read(_: Any, address: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(builder.inttoptr(arguments[0], _WORD.as_pointer()))

    return types.int64(types.int64), build


@intrinsic
def _copy(_: Any, destination: Any, source: Any, size: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        to, source = (builder.inttoptr(address, cgutils.voidptr_t) for address in arguments[:2])
        cgutils.raw_memcpy(builder, to, source, arguments[2], 1)
        return context.get_dummy_value()

    return types.none(types.int64, types.int64, types.int64), build


@intrinsic
def _differ(_: Any, first: Any, second: Any, size: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = ir.FunctionType(ir.IntType(32), [cgutils.voidptr_t, cgutils.voidptr_t, _WORD])
        compare = cgutils.get_or_insert_function(builder.module, kind, "memcmp")
        tables = [builder.inttoptr(address, cgutils.voidptr_t) for address in arguments[:2]]
        return builder.call(compare, [*tables, arguments[2]])

    return types.int32(types.int64, types.int64, types.int64), build


@step
def _store(destination: int, source: int, size: int, words: Array, log: Array) -> None:
    """The log keeps the old bytes, then their address and their size."""
    end = words[LOGGED] + (size + 7) // 8 + 2
    _copy(log.ctypes.data + 8 * words[LOGGED], destination, size)
    log[end - 2], log[end - 1], words[LOGGED] = destination, size, end
    _copy(destination, source, size)


@step
def _undo(words: Array, log: Array) -> None:
    while words[LOGGED]:
        destination, size = log[words[LOGGED] - 2], log[words[LOGGED] - 1]
        words[LOGGED] -= (size + 7) // 8 + 2
        _copy(destination, log.ctypes.data + 8 * words[LOGGED], size)


@step
def _once(code: Array, moves: Array, words: Array, log: Array) -> int:
    at = 0
    while at < len(code):
        kind, a, b, c, d = code[at, 0], code[at, 1], code[at, 2], code[at, 3], code[at, 4]
        words[FAILED_AT], at = at, at + 1
        if kind == CALL:
            for move in range(c, d):
                words[moves[move, 0]] = words[moves[move, 1]]
            status = _call(a, words.ctypes.data + 8 * b)
            if status:
                return status
        elif kind == POINT:
            row = _read(words[c])
            if not 0 <= row < code[at - 1, 5]:
                return 1
            words[a] = words[b] + row * d
        elif kind == STORE:
            for first in range(0, c if words[a] != words[b] else 0, PIECE):
                to, source, size = words[a] + first, words[b] + first, min(PIECE, c - first)
                if c <= PIECE or _differ(to, source, size):
                    _store(to, source, size, words, log)
        elif kind == UNLESS:
            at = at if _read(words[a]) << 1 else b  # the shift drops the sign of -0.0
        elif kind == REPEAT:
            words[a] = (words[a] + 1) % b
            at = c if words[a] else at
        elif not _read(words[a]) << 1:
            return 1
    return 0


@lean_entry_point
def execute(
    code: Array,
    moves: Array,
    words: Array,
    log: Array,
    runs: Array,
    positions: Array,
    first: int,
    stop: int,
) -> int:
    """In each episode from `first` to `stop`, run the program for `runs[p]`, p in `positions`.

    It ends at a failure, and returns its status. The log then holds all that the last episode has
    stored, and a call with no positions puts it back.
    """
    if not positions.size:
        _undo(words, log)
    for episode in range(first, stop):
        words[EPISODE], words[LOGGED] = episode, 0
        for position in positions:
            words[RUN], words[POSITION] = runs[position], position
            status = _once(code, moves, words, log)
            if status:
                return status
    return 0
