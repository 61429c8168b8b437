"""Numba's compiler, made to optimise each function once.

By itself numba optimises a function with all that it calls, three times over, and turns it into
machine code, at every level of calls. The solver has eight levels, and only the top one is run.
"""

from typing import Any

import llvmlite.binding as llvm
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler, DefaultPassBuilder

# They serve closures, array expressions and literals, which the compiled code here does without.
_IDLE_PASSES = {
    "inline_closure_likes", "nopython_rewrites", "inline_inlinables", "with_lifting",
    "literal_unroll", "find_literally", "LiteralPropagation", "rewrite_semantic_constants",
}  # fmt: skip


class _ForLinking(JITCodeLibrary):
    """It stays as it was written, and leaves its callees to the entry point."""

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def finalize(self) -> None:
        self._finalize_dynamic_globals()
        self._finalized = True


class _Whole(JITCodeLibrary):
    """An entry point with all that it calls."""

    has_long_loops = True
    _optimize_functions = _ForLinking._optimize_functions

    def add_linking_library(self, library: Any) -> None:
        if library not in self._linking_libraries:
            super().add_linking_library(library)
            for callee in library._linking_libraries if isinstance(library, _ForLinking) else ():
                self.add_linking_library(callee)

    def _optimize_final_module(self) -> None:
        for function in self._final_module.functions:  # so that unused arguments can be dropped
            if function.linkage == llvm.Linkage.linkonce_odr and "occupancy" in function.name:
                function.linkage = llvm.Linkage.internal
        options = llvm.create_pipeline_tuning_options(3)
        options.loop_unrolling = options.loop_vectorization = self.has_long_loops
        builder = llvm.create_pass_builder(self._codegen._tm, options)
        builder.getModulePassManager().run(self._final_module, builder)


class _WithShortLoops(_Whole):
    """A row has a few links: to unroll or vectorise a loop over them costs more than it saves."""

    has_long_loops = False


class EntryCompiler(Compiler):
    library_class: type[JITCodeLibrary] = _Whole

    def define_pipelines(self) -> list[Any]:
        manager = DefaultPassBuilder.define_nopython_pipeline(self.state)
        manager.passes = [each for each in manager.passes if each[0].name() not in _IDLE_PASSES]
        manager.finalize()
        return [manager]

    def compile_extra(self, function: Any) -> Any:
        state: Any = self.state
        state.library = self.library_class(state.targetctx.codegen(), function.__qualname__)
        state.library.enable_object_caching()
        return super().compile_extra(function)


class SolverCompiler(EntryCompiler):
    library_class = _WithShortLoops


class StepCompiler(EntryCompiler):
    """For a function that is only ever linked into others."""

    library_class = _ForLinking

    def compile_extra(self, function: Any) -> Any:
        # Numba keys a compiled function by a built-in of its own, which is never called here.
        self.state.targetctx = self.state.targetctx.subtarget()
        self.state.targetctx.get_executable = lambda *_: [].clear
        return super().compile_extra(function)
