"""The decorators through which this package compiles functions with numba.

A *kernel* is called from Python, releases the GIL, and is cached on disk. `inlined`, `piece` and
`spliced` are for the parts of a kernel. Nothing is compiled with fast-math.
"""

import functools
import hashlib
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from types import ModuleType
from typing import Any, NoReturn, TypeVar, cast

import numba
from numba import extending
from numba.core import event

from shieldgym.errors import ShieldGymError
from shieldgym.runtime.compile_time import CLOCK

Function = TypeVar("Function", bound=Callable[..., Any])

_uncached: list[object] = []


class _Timing(event.Listener):  # type: ignore[misc]
    def on_start(self, _: object) -> None:
        CLOCK.note(1)

    def on_end(self, _: object) -> None:
        CLOCK.note(-1)


event.register("numba:compile", _Timing())


@functools.cache
def _lean_options() -> dict[str, dict[str, Any]]:
    try:
        from shieldgym.runtime.lean_compiler import OPTIONS
    except Exception:  # numba's private classes have changed.
        return {}
    return OPTIONS


def _njit(function: Function, kind: str, **options: Any) -> Function:
    lean = _lean_options().get(kind, {})
    return cast(Function, numba.njit(error_model="numpy", **lean, **options)(function))


def is_cached_on_disk() -> bool:
    """Whether numba has found a cache folder for every kernel so far."""
    return not _uncached


def kernel(
    function: Function, kind: str = "kernel", cache: bool = True, using: Sequence[ModuleType] = ()
) -> Function:
    """Compile a kernel. ``using`` lists the other modules whose compiled functions it calls.

    If the install is read-only, numba caches in the user's cache folder. If that is read-only too,
    each process compiles afresh.
    """
    # numba misses edits to other files, and crashes on a stale index that names a class which is
    # gone. So the name of the cached code holds a hash of every file that it is made from.
    files = [function.__code__.co_filename, *(module.__file__ for module in using)]
    sources = b"".join(Path(file).read_bytes() for file in files if file and Path(file).is_file())
    function.__qualname__ += "_" + hashlib.sha256(sources).hexdigest()[:16]
    try:
        return _njit(function, kind, nogil=True, cache=cache)
    except RuntimeError:
        _uncached.append(function)
        return _njit(function, kind, nogil=True)


def kernel_using(*modules: ModuleType, kind: str = "kernel") -> Callable[[Function], Function]:
    """A decorator for a kernel that calls compiled functions of other ``modules``."""
    return lambda function: kernel(function, kind, using=modules)


def bare_kernel(*modules: ModuleType) -> Callable[[Function], Function]:
    """Like `kernel_using`, for a kernel that allocates nothing, and so counts no references."""
    return kernel_using(*modules, kind="bare")


def branching_kernel(*modules: ModuleType) -> Callable[[Function], Function]:
    """Like `bare_kernel`, for a kernel whose loops are all too short to unroll or vectorise."""
    return kernel_using(*modules, kind="branching")


def inlined(function: Function) -> Function:
    """Compile a small part of a kernel into its callers."""
    return _njit(function, "inlined", forceinline=True)


def piece(function: Function) -> Function:
    """Like `inlined`, for a bare kernel. Python cannot call the result, which halves the work."""
    return _njit(function, "piece", forceinline=True)


def spliced(function: Function) -> Function:
    """Compile a large part of a kernel only within its one caller, and never on its own."""
    return _njit(function, "inlined", inline="always")


def c_function(function: Callable[..., Any], signature: Any, cache: bool = True) -> Any:
    """Compile now, to a C function whose ``address`` any kernel can call."""
    try:
        return numba.cfunc(signature, cache=cache, error_model="numpy")(function)
    except RuntimeError:
        return numba.cfunc(signature, error_model="numpy")(function)


def intrinsic(lowering: Callable[..., Any]) -> Any:
    """numba's ``intrinsic``. It has no Python form, so it refuses to run if numba is off."""

    def refuse(*_: object) -> NoReturn:
        raise ShieldGymError(
            "Proofs and compiled models need numba's compiler, which NUMBA_DISABLE_JIT has "
            "switched off. Unset that environment variable."
        )

    return refuse if numba.config.DISABLE_JIT else extending.intrinsic(lowering)


@intrinsic
def eight_bytes(typing: Any, array: Any, offset: Any) -> Any:
    """In a kernel, read 8 bytes of a contiguous array from an offset, as a little-endian number."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        data = context.make_array(signature.args[0])(context, builder, args[0]).data
        place = builder.bitcast(builder.gep(data, [args[1]]), args[1].type.as_pointer())
        word = builder.load(place, align=1)
        return word if sys.byteorder == "little" else builder.bswap(word)

    return numba.int64(array, numba.int64), lower
