"""The address at which the interpreter can call a compiled function, given a frame of words."""

import functools
import itertools
from typing import Any

import llvmlite.binding
from llvmlite import ir
from numba import types
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target

RAISED = -2  # the status of a call that has left a Python exception
_WORD = ir.IntType(64)
_numbers = itertools.count()
_libraries: list[Any] = []  # own the machine code


def array_words(shape: tuple[int, ...], itemsize: int) -> list[int]:
    """A contiguous array as numba lays it out. The address, which is word 4, is left at 0."""
    strides, size = list[int](), 1
    for length in reversed(shape):
        strides.insert(0, size * itemsize)
        size *= length
    return [0, 0, size, itemsize, 0, *shape, *strides]


def _words(kind: Any) -> int:
    if hasattr(kind, "types"):  # a tuple
        return sum(_words(part) for part in kind.types)
    return 5 + 2 * kind.ndim if isinstance(kind, types.Array) else 1


@functools.cache
@global_compiler_lock
def address_of(function: Any, signature: tuple[Any, ...]) -> int:
    """Of `status(frame)`, which calls a `lean_entry_point` on the arguments that lie in the frame.

    The function returns nothing or a status. Its tuples hold arrays, int64 and float64 alone.
    """
    function.compile(signature)
    compiled, context = function.overloads[signature], cpu_target.target_context
    name, returned = f"occupancy_call_{next(_numbers)}", compiled.signature.return_type
    inner = compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name)
    llvmlite.binding.add_symbol(f"{name}_inner", inner)

    library = context.codegen().create_library(name)
    module = library.create_ir_module(name)
    callee = ir.Function(
        module, context.call_conv.get_function_type(returned, signature), f"{name}_inner"
    )
    outer = ir.Function(module, ir.FunctionType(_WORD, [_WORD]), name)
    builder, arguments, offset = ir.IRBuilder(outer.append_basic_block()), [], 0
    for kind in signature:
        place = builder.add(outer.args[0], _WORD(8 * offset))
        pointer = builder.inttoptr(place, context.get_data_type(kind).as_pointer())
        arguments.append(context.unpack_value(builder, kind, pointer))
        offset += _words(kind)
    status, result = context.call_conv.call_function(
        builder, callee, returned, signature, arguments
    )
    result = result if isinstance(returned, types.Integer) else _WORD(0)
    error = builder.select(status.is_python_exc, _WORD(RAISED), _WORD(1))
    builder.ret(builder.select(status.is_error, error, result))
    library.add_ir_module(module)
    _libraries.append(library)
    return library.get_pointer_to_function(name)
