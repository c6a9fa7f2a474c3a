"""The one way that this package compiles a function."""

import functools
import hashlib
import sys
from collections.abc import Callable
from pathlib import Path
from types import ModuleType
from typing import Any, TypeVar, cast

import numba
from numba.core import event
from numba.extending import intrinsic

from shieldgym.runtime.compile_time import CLOCK
from shieldgym.runtime.lean_compiler import (
    BareCompiler,
    KernelCompiler,
    PieceCompiler,
    RolledCompiler,
)

Function = TypeVar("Function", bound=Callable[..., Any])

_USUAL = {"error_model": "numpy", "no_cfunc_wrapper": True}
_BARE = {"_nrt": False}
_uncached: list[object] = []


class _Timing(event.Listener):  # type: ignore[misc]
    def on_start(self, _: object) -> None:
        CLOCK.note(1)

    def on_end(self, _: object) -> None:
        CLOCK.note(-1)


event.register("numba:compile", _Timing())


def is_cached_on_disk() -> bool:
    """Whether every kernel so far has a folder to be cached in."""
    return not _uncached


def kernel(function: Function, **options: Any) -> Function:
    """Compile with numba: cached on disk, free of the GIL, and without fast-math.

    numba checks only a kernel's own file for edits, so one that calls others needs `kernel_using`.
    Where the install is read-only, numba caches in the user's cache folder; where that is
    read-only too, each process compiles afresh.
    """
    settings = {"nogil": True, "pipeline_class": KernelCompiler, **_USUAL, **options}
    compile_ = functools.partial(numba.njit, **settings)
    try:
        return cast(Function, compile_(cache=True)(function))
    except RuntimeError:
        _uncached.append(function)
        return cast(Function, compile_()(function))


def inlined(function: Function) -> Function:
    """Compile a small piece of a kernel into its callers."""
    return cast(Function, numba.njit(forceinline=True, **_USUAL)(function))


def kernel_using(*modules: ModuleType, **options: Any) -> Callable[[Function], Function]:
    """`kernel`, for one that calls kernels of other files. An edit to those renames its cache."""
    if not modules:
        return lambda function: kernel(function, **options)
    sources = b"".join(Path(str(module.__file__)).read_bytes() for module in modules)

    def compile_(function: Function) -> Function:
        function.__qualname__ += "_" + hashlib.sha256(sources).hexdigest()[:16]
        return kernel(function, **options)

    return compile_


def bare_kernel(*modules: ModuleType) -> Callable[[Function], Function]:
    """`kernel_using`, for one that allocates nothing, and so need not count references."""
    return kernel_using(*modules, pipeline_class=BareCompiler, **_BARE)


def branching_kernel(*modules: ModuleType) -> Callable[[Function], Function]:
    """`bare_kernel`, for one whose loops are all short. They are not unrolled or vectorised."""
    return kernel_using(*modules, pipeline_class=RolledCompiler, **_BARE)


def piece(function: Function) -> Function:
    """`inlined`, for a part of a bare kernel. Python cannot call it, which halves the compiling."""
    compile_ = numba.njit(
        forceinline=True, no_cpython_wrapper=True, pipeline_class=PieceCompiler, **_USUAL, **_BARE
    )
    return cast(Function, compile_(function))


def c_function(function: Callable[..., Any], signature: Any) -> Any:
    """Compile now, to a C function whose ``address`` any kernel can call. It is cached likewise."""
    try:
        return numba.cfunc(signature, cache=True, error_model="numpy")(function)
    except RuntimeError:
        return numba.cfunc(signature, error_model="numpy")(function)


def spliced(function: Function) -> Function:
    """A large part of a kernel that is called from one place, and so is compiled only there.

    A `piece` is optimised again in each of its callers, and in theirs.
    """
    return cast(Function, numba.njit(inline="always", **_USUAL)(function))


def _lower_eight_bytes(typing: Any, array: Any, offset: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        data = context.make_array(signature.args[0])(context, builder, args[0]).data
        place = builder.bitcast(builder.gep(data, [args[1]]), args[1].type.as_pointer())
        word = builder.load(place, align=1)
        return word if sys.byteorder == "little" else builder.bswap(word)

    return numba.int64(array, numba.int64), lower


eight_bytes: Any = intrinsic(_lower_eight_bytes)
"""In a kernel: a contiguous array's bytes from an offset on, as one number, the first lowest."""
