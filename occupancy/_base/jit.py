"""The decorators of compiled code, and its cache on disk."""

import contextlib
import functools
import gc
import hashlib
import os
import re
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from llvmlite.binding import get_host_cpu_name
from numba.core import event
from numba.core.caching import FunctionCache
from numba.core.codegen import get_host_cpu_features

from occupancy._base.pipeline import EntryCompiler, SolverCompiler, StepCompiler

Array = Any  # numba types its arguments at the first call, and records have no static type
Function = TypeVar("Function", bound=Callable[..., Any])

# As an argument, Python's own True would make numba compile the callee once more.
YES, NO = cast(bool, np.True_), cast(bool, np.False_)
unsigned: Any = np.uint64  # an index of this type spares the test for a negative one

_ROOT = Path(__file__).parents[2]
_IMPORT = re.compile(r"^from (occupancy\.[\w.]+) import", re.MULTILINE)
# Never parallel=True: its OpenMP pool aborts forked children and changes torch's thread count.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
_STEP_OPTIONS: dict[str, Any] = _OPTIONS | {
    "no_cpython_wrapper": True,
    "_nrt": False,
    "pipeline_class": StepCompiler,
}
_WAIT = "occupancy: compiling what this run needs, in up to half a minute; later starts reuse it"


class _ForgivingCache(FunctionCache):
    """A cache that is damaged or full costs a compilation, and never the run."""

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            return super().load_overload(signature, context)
        except Exception:  # damage can surface as almost any error
            with contextlib.suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature: Any, result: Any) -> None:
        with contextlib.suppress(Exception):
            super().save_overload(signature, result)


def _compiled(function: Function, options: dict[str, Any]) -> Function:
    return cast(Function, numba.njit(**options)(function))


def step(function: Function) -> Function:
    """Compile a function that only compiled code calls. It may not allocate or return arrays.

    Without numba's runtime, passing an array costs no atomic reference count.
    """
    return _compiled(function, _STEP_OPTIONS)


def inlined(function: Function) -> Function:
    """A `step` that runs once for each row, where a call would cost as much as its work."""
    return _compiled(function, _STEP_OPTIONS | {"forceinline": True})


def entry_point(function: Function, **options: Any) -> Function:
    """Compile a function that Python calls, at its first call, and cache it on disk.

    Always call it with the same types (writable, C-contiguous arrays): two processes that
    compile different signatures at once can corrupt numba's cache.
    """
    folder = _cache_folder(function.__module__)
    dispatcher: Any = _compiled(function, _OPTIONS | {"pipeline_class": EntryCompiler} | options)
    if folder is not None:
        users_folder = numba.config.CACHE_DIR  # type: ignore[attr-defined]
        numba.config.CACHE_DIR = folder  # type: ignore[attr-defined]
        try:
            dispatcher._cache = _ForgivingCache(function)
        finally:
            numba.config.CACHE_DIR = users_folder  # type: ignore[attr-defined]
    return dispatcher


def lean_entry_point(function: Function) -> Function:
    """An `entry_point` that, like a `step`, allocates nothing and so counts no references."""
    return entry_point(function, _nrt=False)


def solver_entry_point(function: Function) -> Function:
    """A `lean_entry_point` whose loops are short, or are written with `Lanes`."""
    return entry_point(function, _nrt=False, pipeline_class=SolverCompiler)


def _sources(module: str) -> dict[str, str]:
    """The text of a compiled module and of all that it imports from this package."""
    sources: dict[str, str] = {}
    pending = [module]
    while pending:
        name = pending.pop()
        if name not in sources:
            sources[name] = (_ROOT / f"{name.replace('.', '/')}.py").read_text(encoding="utf-8")
            pending += _IMPORT.findall(sources[name])
    return sources


@functools.cache
def _cache_folder(module: str) -> str | None:
    """A writable folder named after the sources, since numba misses an edit to another file.

    The name covers the processor and numba too, for machines and environments that share a home.
    """
    key = (
        sorted(_sources(module).items()),
        get_host_cpu_name(),
        get_host_cpu_features(),
        numba.__version__,
    )
    digest = hashlib.sha256(repr(key).encode()).hexdigest()[:16]
    user_cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    # Not beside the sources: pip would leave it behind, to shadow the next install.
    for root in (os.environ.get("NUMBA_CACHE_DIR"), user_cache):
        if root:
            folder = Path(root, "occupancy", digest)
            try:
                folder.mkdir(parents=True, exist_ok=True)
                tempfile.TemporaryFile(dir=folder).close()
            except OSError:
                continue
            return str(folder)
    return None


class _Compilations(event.Listener):
    """Says what the wait is for. Numba sends no event on a cache hit.

    Also holds off the garbage collector, which would walk all of torch's objects again and again.
    """

    depth, has_said, collects = 0, False, False

    def on_start(self, compilation: event.Event) -> None:
        function = compilation.data["dispatcher"].py_func
        if self.depth or (function.__module__ or "").startswith("occupancy."):
            self.depth += 1
        if self.depth == 1:
            self.collects = gc.isenabled()
            gc.disable()
            if not self.has_said:
                self.has_said = True
                print(_WAIT, file=sys.stderr)

    def on_end(self, compilation: event.Event) -> None:
        if self.depth == 1 and self.collects:
            gc.enable()
        self.depth = max(self.depth - 1, 0)


event.register("numba:compile", _Compilations())
