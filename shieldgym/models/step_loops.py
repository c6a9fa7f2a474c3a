"""Compiles a model's step function into loops over batches, cached on disk."""

import hashlib
import re
import threading
from collections.abc import Callable
from pathlib import Path
from types import FunctionType
from typing import Any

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
from shieldgym.runtime.function_copies import fingerprint, rebind
from shieldgym.runtime.jit import c_function, inlined, kernel

# The loops below are templates: each model gets copies in which these names are its own.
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
    """The compiled loops of one model. Arrays have a row a variable and a column a sample.

    ``advance(states, action, noise, constants, successors, used)`` serves synthesis, and
    ``play(states, actions, noise, constants, successors, costs)`` serves episodes.
    """

    __slots__ = ("_compiled_for_c", "_for_c", "_name", "advance", "play")

    def __init__(self, model: Any, key: str) -> None:
        self._name = type(model).__name__

        def rename(function: FunctionType) -> FunctionType:
            # numba names cache files and symbols after the function. With the fingerprint in
            # the name, an edit anywhere in the model can never meet a stale kernel.
            function.__qualname__ = f"{function.__name__}_{key}"
            return function

        scope = {
            **globals(),
            "dynamics": rebind(model.dynamics, lambda copy: inlined(rename(copy))),
            "cost": rebind(model.cost, lambda copy: inlined(rename(copy))),
            "Constants": model.Constants,
            "VALUES": tuple(model.constants),
            "STATE": (0.0,) * len(model.variables),
            "NOISE": (0.0,) * len(model.disturbances),
        }
        scope["advance"], play = (
            kernel(rename(FunctionType(template.__code__, scope))) for template in (_advance, _play)
        )
        self.advance, self.play = self._explaining(scope["advance"]), self._explaining(play)
        self._for_c = rename(FunctionType(_advance_from_c.__code__, scope))
        self._compiled_for_c: Any = None

    @property
    def address(self) -> int:
        """Where ``advance`` is as a C function, with the constants flattened."""
        with _lock:
            if self._compiled_for_c is None:
                self._compiled_for_c = self._explaining(c_function)(self._for_c, ADVANCE)
        return int(self._compiled_for_c.address)

    def __deepcopy__(self, memo: dict[int, Any]) -> "Kernels":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        """A pickle holds None in their place, and the model finds them again."""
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
    kinds = model.Constants._fields, str(typeof(tuple(model.constants)))
    sizes = len(model.variables), len(model.disturbances), kinds
    source = f"{fingerprint(model.dynamics, model.cost)}{sizes}".encode()
    key = hashlib.sha256(source + Path(lowering.__file__).read_bytes()).hexdigest()[:24]
    with _lock:
        if key not in _compiled:
            _compiled[key] = Kernels(model, key)
        return _compiled[key]


def _gist(error: Exception) -> str:
    """The line of numba's long report that names the cause."""
    lines = [line.strip() for line in re.sub(r"\x1b\[[0-9;]*m", "", str(error)).splitlines()]
    ours = [line for line in lines if "must return" in line]
    causes = [line for line in lines if line and not line.startswith("Failed in")]
    return (ours + causes + [type(error).__name__])[0].rstrip(".:") + "."
