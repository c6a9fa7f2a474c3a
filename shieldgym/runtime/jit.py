"""The one way that this package compiles a function."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from types import ModuleType
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])


def kernel(function: Function) -> Function:
    """Compile with numba: cached on disk, free of the GIL, and without fast-math.

    numba checks only a kernel's own file for edits, so one that calls others needs `kernel_using`.
    Where the install is read-only, numba caches in the user's cache folder; where that is
    read-only too, each process compiles afresh.
    """
    options = {"nogil": True, "error_model": "numpy"}
    try:
        return cast(Function, numba.njit(cache=True, **options)(function))
    except RuntimeError:
        return cast(Function, numba.njit(**options)(function))


def inlined(function: Function) -> Function:
    """Compile a small piece of a kernel into its callers."""
    return cast(Function, numba.njit(error_model="numpy", forceinline=True)(function))


def kernel_using(*modules: ModuleType) -> Callable[[Function], Function]:
    """`kernel`, for one that calls kernels of other files. An edit to those renames its cache."""
    sources = b"".join(Path(str(module.__file__)).read_bytes() for module in modules)

    def compile_(function: Function) -> Function:
        function.__qualname__ += "_" + hashlib.sha256(sources).hexdigest()[:16]
        return kernel(function)

    return compile_


def c_function(function: Callable[..., Any], signature: Any) -> Any:
    """Compile now, to a C function whose ``address`` any kernel can call. It is cached likewise."""
    try:
        return numba.cfunc(signature, cache=True, error_model="numpy")(function)
    except RuntimeError:
        return numba.cfunc(signature, error_model="numpy")(function)
