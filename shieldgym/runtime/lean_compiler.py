"""numba's compiler, without the work that our kernels gain nothing from.

At every level of calls, numba simplifies a function, optimises it with its callees, and makes
machine code of it. A piece needs only the first step, and a kernel only the other two. Each saving
overrides a method of numba's, so a version that no longer calls the method is only slower.
"""

from typing import Any

from llvmlite import binding
from llvmlite.binding import Linkage
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler


class _KernelCode(JITCodeLibrary):  # type: ignore[misc]
    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = str(self.codegen.target_data)


class _BareCode(_KernelCode):
    long_loops = True

    def _optimize_final_module(self) -> None:
        # numba makes two passes, with the pruning of references between them. These have none.
        if (machine := getattr(self.codegen, "_tm", None)) is None:
            super()._optimize_final_module()
            return
        options = binding.create_pipeline_tuning_options(speed_level=2)
        options.loop_vectorization = options.loop_unrolling = self.long_loops
        options.slp_vectorization = False
        builder = binding.create_pass_builder(machine, options)
        builder.getModulePassManager().run(self._final_module, builder)


class _RolledCode(_BareCode):
    long_loops = False  # To vectorise or unroll a loop over a few axes only slows it.


class _PieceCode(JITCodeLibrary):  # type: ignore[misc]
    def _optimize_final_module(self) -> None:
        # LLVM inlines a function with this linkage, and emits no code for it.
        for function in self._final_module.functions:
            if not function.is_declaration and function.linkage == Linkage.external:
                function.linkage = Linkage.available_externally


class KernelCompiler(Compiler):  # type: ignore[misc]
    code: type[JITCodeLibrary] = _KernelCode

    def compile_extra(self, function: Any) -> Any:
        if self.state.library is None:
            self.state.library = self.code(self.state.targetctx.codegen(), function.__qualname__)
            self.state.library.enable_object_caching()
        return super().compile_extra(function)


class BareCompiler(KernelCompiler):
    """For a kernel that allocates nothing."""

    code = _BareCode


class RolledCompiler(KernelCompiler):
    """For a kernel that allocates nothing, and has only short loops."""

    code = _RolledCode


class PieceCompiler(KernelCompiler):
    """For a function that is always inlined, and that Python never calls."""

    code = _PieceCode
