"""Compiles a model's step function into loops over batches, cached on disk."""

import copy
import re
import secrets
import threading
from collections.abc import Callable
from pathlib import Path
from types import FunctionType
from typing import Any

import numpy as np
from numba import carray, typeof
from numba.core.errors import NumbaError

from shieldgym.arrays import Floats, Ints
from shieldgym.errors import ShieldGymError
from shieldgym.models import lowering
from shieldgym.models.lowering import (
    ADVANCE,
    bits_used,
    read_column,
    track,
    unflatten,
    write_column,
)
from shieldgym.runtime.fingerprints import cache_key
from shieldgym.runtime.function_copies import rebind
from shieldgym.runtime.jit import c_function, inlined, kernel

# The loops below are templates. Each model gets copies, with these names bound to its own code.
dynamics: Any = None
cost: Any = None
Constants: Any = None
STATE: tuple[float, ...] = ()
NOISE: tuple[float, ...] = ()
VALUES: tuple[Any, ...] = ()
advance: Any = None


def _advance(
    states: Floats, action: int, noise: Floats, values: Any, successors: Floats, used: Ints
) -> None:
    constants = Constants(*values)
    for i in range(states.shape[1]):
        tracked = track(read_column(noise, i, NOISE))
        successor = dynamics(read_column(states, i, STATE), action, tracked, constants)
        write_column(successors, i, successor, STATE)
        used[i] = bits_used(tracked)


def _advance_from_c(
    count: int, states: Any, action: int, noise: Any, values: Any, successors: Any, used: Any
) -> int:
    try:
        advance(
            carray(states, (len(STATE), count)),
            action,
            carray(noise, (len(NOISE), count)),
            unflatten(values, VALUES),
            carray(successors, (len(STATE), count)),
            carray(used, count),
        )
    except Exception:
        return 0
    return 1


def _play(
    states: Floats, actions: Ints, noise: Floats, values: Any, successors: Floats, costs: Floats
) -> None:
    constants = Constants(*values)
    for i in range(states.shape[1]):
        state = read_column(states, i, STATE)
        successor = dynamics(state, actions[i], track(read_column(noise, i, NOISE)), constants)
        write_column(successors, i, successor, STATE)
        costs[i] = cost(state, actions[i], read_column(successors, i, STATE), constants)


class Kernels:
    """The compiled loops of one model. Arrays have a row per variable and a column per sample.

    ``advance(states, action, noise, constants, successors, used)`` serves synthesis, and
    ``play(states, actions, noise, constants, successors, costs)`` serves episodes.
    """

    __slots__ = ("_cache", "_compiled_for_c", "_for_c", "_name", "advance", "play")

    def __init__(self, model: Any, key: str | None) -> None:
        """With no ``key``, nothing is read from the cache on disk, or written to it."""
        self._name, self._cache = type(model).__name__, key is not None
        suffix = key[:24] if key else secrets.token_hex(12)

        def rename(function: FunctionType) -> FunctionType:
            # numba names cache files and symbols after the function. With the key in the name, an
            # edited model can never be given a stale kernel.
            function.__qualname__ = f"{function.__name__}_{suffix}"
            return function

        def compiled(function: Any) -> Any:
            return rebind(function, lambda own: inlined(rename(own)), _frozen)

        scope = {
            **globals(),
            "dynamics": compiled(model.dynamics),
            "cost": compiled(model.cost),
            "Constants": model.Constants,
            "VALUES": tuple(model.constants),
            "STATE": (0.0,) * len(model.variables),
            "NOISE": (0.0,) * len(model.disturbances),
        }
        scope["advance"], play = (
            kernel(rename(FunctionType(template.__code__, scope)), cache=self._cache)
            for template in (_advance, _play)
        )
        self.advance, self.play = self._explaining(scope["advance"]), self._explaining(play)
        self._for_c = rename(FunctionType(_advance_from_c.__code__, scope))
        self._compiled_for_c: Any = None

    @property
    def address(self) -> int:
        """The address of ``advance`` as a C function, which takes the constants as one array."""
        with _lock:
            if self._compiled_for_c is None:
                self._compiled_for_c = self._explaining(c_function)(
                    self._for_c, ADVANCE, self._cache
                )
        return int(self._compiled_for_c.address)

    def __deepcopy__(self, memo: dict[int, Any]) -> "Kernels":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        """Kernels are pickled as None. The unpickled model looks them up again."""
        return type(None), ()

    def _explaining(self, loop: Callable[..., Any]) -> Callable[..., Any]:
        def call(*arguments: Any) -> Any:
            try:
                return loop(*arguments)
            except (NumbaError, TypeError, IndexError) as error:
                raise ShieldGymError(
                    f"Cannot run the dynamics or cost of {self._name} compiled: {_gist(error)} "
                    "Use numbers, tuples, `math` and plain functions, or write `simulate_from`."
                ) from error

        return call


_compiled: dict[str, Kernels] = {}
_lock = threading.Lock()


def kernels_for(model: Any) -> Kernels:
    """The kernels of a model's class. Instances that differ only in constants share them."""
    sizes = len(model.variables), len(model.disturbances), str(typeof(tuple(model.constants)))
    source = Path(lowering.__file__).read_bytes()
    if (key := cache_key(model.dynamics, model.cost, model.Constants, sizes, source)) is None:
        return Kernels(model, None)
    with _lock:
        if key not in _compiled:
            _compiled[key] = Kernels(model, key)
        return _compiled[key]


def _frozen(value: Any) -> Any:
    """numba reads an array only at the first call, and by then it may no longer match the key."""
    return copy.deepcopy(value) if isinstance(value, np.ndarray | tuple) else value


def _gist(error: Exception) -> str:
    """The line of numba's long report that names the cause."""
    lines = [line.strip() for line in re.sub(r"\x1b\[[0-9;]*m", "", str(error)).splitlines()]
    ours = [line for line in lines if "must return" in line]
    causes = [line for line in lines if line and not line.startswith("Failed in")]
    return (ours + causes + [type(error).__name__])[0].rstrip(".:") + "."
