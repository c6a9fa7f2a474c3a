"""The one way that this package compiles a function."""

import functools
import hashlib
from collections.abc import Callable
from pathlib import Path
from types import ModuleType
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])


_BARE = {"_nrt": False, "no_cfunc_wrapper": True}


def kernel(function: Function, **options: bool) -> Function:
    """Compile with numba: cached on disk, free of the GIL, and without fast-math.

    numba checks only a kernel's own file for edits, so one that calls others needs `kernel_using`.
    Where the install is read-only, numba caches in the user's cache folder; where that is
    read-only too, each process compiles afresh.
    """
    compile_ = functools.partial(numba.njit, nogil=True, error_model="numpy", **options)
    try:
        return cast(Function, compile_(cache=True)(function))
    except RuntimeError:
        return cast(Function, compile_()(function))


def inlined(function: Function) -> Function:
    """Compile a small piece of a kernel into its callers."""
    return cast(Function, numba.njit(error_model="numpy", forceinline=True)(function))


def kernel_using(*modules: ModuleType, **options: bool) -> Callable[[Function], Function]:
    """`kernel`, for one that calls kernels of other files. An edit to those renames its cache."""
    sources = b"".join(Path(str(module.__file__)).read_bytes() for module in modules)

    def compile_(function: Function) -> Function:
        function.__qualname__ += "_" + hashlib.sha256(sources).hexdigest()[:16]
        return kernel(function, **options)

    return compile_


def bare_kernel(*modules: ModuleType) -> Callable[[Function], Function]:
    """`kernel_using`, for one that allocates nothing, and so need not count references."""
    return kernel_using(*modules, **_BARE)


def piece(function: Function) -> Function:
    """`inlined`, for a part of a bare kernel. Python cannot call it, which halves the compiling."""
    compile_ = numba.njit(error_model="numpy", forceinline=True, no_cpython_wrapper=True, **_BARE)
    return cast(Function, compile_(function))


def c_function(function: Callable[..., Any], signature: Any) -> Any:
    """Compile now, to a C function whose ``address`` any kernel can call. It is cached likewise."""
    try:
        return numba.cfunc(signature, cache=True, error_model="numpy")(function)
    except RuntimeError:
        return numba.cfunc(signature, error_model="numpy")(function)
