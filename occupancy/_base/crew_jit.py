"""Threads that share one large member. Its own thread posts each loop on a *board*, in pieces.

It takes pieces too, and so never waits for a thread that has not begun one. The pieces depend on
the problem alone, so the answer is the same to the last bit with any number of threads.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils

from occupancy._base.jit import Array, inlined, lean_entry_point, step
from occupancy._base.on_demand import call_at, callee
from occupancy._base.views import address, intrinsic

MOST_PIECES = 4
IS_OPEN, _LEFT, _DONE, _FUNCTION, _JOB, _FIRST, _COUNT, _PIECES, _RESULTS = range(9)
BOARD_SIZE = _RESULTS + MOST_PIECES

_WORD, _RANGE = ir.IntType(64), (types.int64,) * 3


@intrinsic
def _add(_: Any, board: Any, place: Any, amount: Any) -> Any:
    """Atomically. Returns the number that was there."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        number = address(context, builder, signature, arguments)
        return builder.atomic_rmw("add", number, arguments[2], "seq_cst")

    return types.int64(board, place, types.int64), build


@intrinsic
def _peek(_: Any, board: Any, place: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load_atomic(address(context, builder, signature, arguments), "acquire", 8)

    return types.int64(board, place), build


@intrinsic
def _post(_: Any, board: Any, place: Any, number: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        target = address(context, builder, signature, arguments)
        builder.store_atomic(arguments[2], target, "release", 8)
        return context.get_dummy_value()

    return types.none(board, place, types.int64), build


@intrinsic
def _addresses(_: Any, function: Any, job: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        found = callee(context, builder, function.typing_key, types.float64(job, *_RANGE))
        words = [builder.ptrtoint(pointer, _WORD) for pointer in (found, arguments[1])]
        return cgutils.pack_array(builder, words)

    return types.UniTuple(types.int64, 2)(function, job), build


@intrinsic
def _call(_: Any, function: Any, job: Any, first: Any, last: Any, piece: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        function, job = (builder.inttoptr(word, cgutils.voidptr_t) for word in arguments[:2])
        kinds = types.float64(types.voidptr, *_RANGE)
        return call_at(context, builder, function, kinds, [job, *arguments[2:]])

    return types.float64(types.int64, types.int64, *_RANGE), build


@step
def _take_pieces(board: Array) -> None:
    while _peek(board, (_LEFT,)) > 0:
        piece = _add(board, (_LEFT,), -1) - 1
        if piece >= 0:
            first, count, pieces = board[_FIRST], board[_COUNT], board[_PIECES]
            ends = first + count * piece // pieces, first + count * (piece + 1) // pieces
            result = _call(board[_FUNCTION], board[_JOB], ends[0], ends[1], piece)
            board[_RESULTS + piece] = np.float64(result).view(np.int64)
            _add(board, (_DONE,), 1)


@inlined
def shared(board: Array, pieces: int, function: Any, job: Any, first: int, last: int) -> float:
    """The sum of `function(job, first, last, piece)` over so many pieces of a range.

    The function is `on_demand` and calls none that is. The job is a record `by_reference`.
    """
    code, data = _addresses(function, job)
    if pieces == 1:
        return _call(code, data, first, last, 0)
    board[_FUNCTION], board[_JOB], board[_DONE] = code, data, 0
    board[_FIRST], board[_COUNT], board[_PIECES] = first, last - first, pieces
    _post(board, (_LEFT,), pieces)
    _take_pieces(board)
    while _peek(board, (_DONE,)) < pieces:
        pass
    total = 0.0
    for piece in range(pieces):
        total += np.int64(board[_RESULTS + piece]).view(np.float64)
    return total


@lean_entry_point
def serve(board: Array, looks: int) -> bool:
    """Take pieces, until so many looks in a row find none. Returns whether the board is open."""
    idle = 0
    while idle < looks and _peek(board, (IS_OPEN,)):
        idle = 0 if _peek(board, (_LEFT,)) > 0 else idle + 1
        _take_pieces(board)
    return _peek(board, (IS_OPEN,)) != 0
