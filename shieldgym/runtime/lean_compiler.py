"""numba's compiler, without the work that our kernels gain nothing from.

For every function in a chain of calls, numba simplifies the function, optimises it with its
callees, and makes machine code. A function that is always inlined needs only the first step, and a
kernel needs only the other two.

This module uses numba's private classes, so a later numba may break it. `jit` then falls back to
the public compiler, which is only slower: if the import fails, or if one compilation does.
"""

import functools
from typing import Any

from llvmlite import binding
from llvmlite.binding import Linkage
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.cpu import CPUTargetOptions
from numba.core.errors import TypingError


class _KernelCode(JITCodeLibrary):  # type: ignore[misc]
    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = str(self.codegen.target_data)


class _BareCode(_KernelCode):
    long_loops = True

    def _optimize_final_module(self) -> None:
        # numba optimises twice, and prunes reference counts in between. This code counts none.
        options = binding.create_pipeline_tuning_options(speed_level=2)
        options.loop_vectorization = options.loop_unrolling = self.long_loops
        options.slp_vectorization = False
        builder = binding.create_pass_builder(self.codegen._tm, options)
        builder.getModulePassManager().run(self._final_module, builder)


class _RolledCode(_BareCode):
    long_loops = False  # Vectorising or unrolling a loop over a few axes only slows it.


class _PieceCode(JITCodeLibrary):  # type: ignore[misc]
    def _optimize_final_module(self) -> None:
        # LLVM inlines a function with this linkage, and emits no code for it.
        for function in self._final_module.functions:
            if not function.is_declaration and function.linkage == Linkage.external:
                function.linkage = Linkage.available_externally


def _compiler(code: type[JITCodeLibrary]) -> type:
    class LeanCompiler(Compiler):  # type: ignore[misc]
        def __init__(self, *args: Any, **kwargs: Any) -> None:
            super().__init__(*args, **kwargs)
            self._public = functools.partial(Compiler, *args, **kwargs)

        def compile_extra(self, function: Any) -> Any:
            try:
                if self.state.library is None:
                    self.state.library = code(self.state.targetctx.codegen(), function.__qualname__)
                    self.state.library.enable_object_caching()
                return super().compile_extra(function)
            except TypingError:  # The function is at fault, and no compiler would accept it.
                raise
            except Exception:
                return self._public().compile_extra(function)

    return LeanCompiler


def _options(code: type[JITCodeLibrary] | None = None, **private: bool) -> dict[str, Any]:
    """Arguments for ``numba.njit``, without any private option that this numba does not have."""
    asked = {"no_cfunc_wrapper": True, **private}
    known = {name: value for name, value in asked.items() if hasattr(CPUTargetOptions, name)}
    return known if code is None else {**known, "pipeline_class": _compiler(code)}


OPTIONS = {
    "inlined": _options(),
    "kernel": _options(_KernelCode),
    "bare": _options(_BareCode, _nrt=False),
    "branching": _options(_RolledCode, _nrt=False),
    "piece": _options(_PieceCode, _nrt=False, no_cpython_wrapper=True),
}
"""The arguments of ``numba.njit`` for each of the kinds of function in `jit`."""
