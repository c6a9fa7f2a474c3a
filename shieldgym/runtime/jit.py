"""The one way that this package compiles a function."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])


def kernel(function: Function) -> Function:
    """Compile with numba: cached on disk, free of the GIL, and without fast-math.

    numba checks only a kernel's own file for edits, so a kernel calls only kernels of its file.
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
