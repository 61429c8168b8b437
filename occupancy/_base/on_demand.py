"""Parts of compiled code that are compiled, or read from the cache, when a solve first needs them.

Most runs need about half of the solver: one kind of polytope, one linear solver, and no restart.
A caller keeps a cell for each part's address. While that is empty, it asks Python for the address.
"""

import functools
import typing
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.core.compiler_lock import global_compiler_lock
from numba.core.typing.templates import AbstractTemplate, infer_global

from occupancy._base.jit import Function, entry_point
from occupancy._base.pipeline import SolverCompiler

_KINDS = {bool: types.boolean, int: types.int64, float: types.float64, type(None): types.none}


def _kind(hint: Any) -> Any:
    return _KINDS.get(hint) or types.BaseTuple.from_types(list(map(_kind, typing.get_args(hint))))


@functools.cache
def _dispatcher(function: Any) -> Any:
    return entry_point(function, _nrt=False, no_cpython_wrapper=True, pipeline_class=SolverCompiler)


@global_compiler_lock  # the threads of a batch may ask at once
def _address(function: Any, signature: Any) -> int:
    _dispatcher(function).compile(signature)
    compiled = _dispatcher(function).overloads[signature.args]
    return compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name)


def _fill(context: Any, builder: Any, cell: Any, ask: functools.partial) -> None:
    """An exception, such as that of Ctrl-C, goes up to the Python code that began the solve."""
    python = context.get_python_api(builder)
    lock = python.gil_ensure()
    asker = python.unserialize(python.serialize_object(ask))
    with builder.if_then(cgutils.is_not_null(builder, asker)):
        address = python.call_function_objargs(asker, [])
        with builder.if_then(cgutils.is_not_null(builder, address)):
            builder.store(python.long_as_voidptr(address), cell)
        python.decref(address)
    python.decref(asker)
    python.gil_release(lock)
    with builder.if_then(cgutils.is_null(builder, builder.load(cell))):
        context.call_conv.return_exc(builder)


def callee(context: Any, builder: Any, function: Any, signature: Any) -> Any:
    """The code that finds a part's address."""
    name = builder.module.get_unique_name(f"{builder.function.name}.{function.__name__}")
    cell = ir.GlobalVariable(builder.module, cgutils.voidptr_t, name)
    cell.linkage, cell.initializer = "internal", cgutils.voidptr_t(None)
    with cgutils.if_unlikely(builder, cgutils.is_null(builder, builder.load(cell))):
        _fill(context, builder, cell, functools.partial(_address, function, signature))
    return builder.load(cell)


def call_at(context: Any, builder: Any, address: Any, signature: Any, arguments: Any) -> Any:
    returned, kinds, convention = signature.return_type, signature.args, context.call_conv
    function = builder.bitcast(address, convention.get_function_type(returned, kinds).as_pointer())
    status, result = convention.call_function(builder, function, returned, kinds, arguments)
    with cgutils.if_unlikely(builder, status.is_error):
        convention.return_status_propagate(builder, status)
    return result


def on_demand(function: Function) -> Function:
    """A `step` that its callers do not contain. It returns numbers, as its annotation says."""
    returned = _kind(typing.get_type_hints(function)["return"])

    class _Typing(AbstractTemplate):
        key = function

        def generic(self, arguments: Any, _: Any) -> Any:
            return returned(*map(types.unliteral, arguments))

    @extending.lower_builtin(function, types.VarArg(types.Any))
    def _call(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = callee(context, builder, function, signature)
        return call_at(context, builder, address, signature, arguments)

    infer_global(function, types.Function(_Typing))
    return function
