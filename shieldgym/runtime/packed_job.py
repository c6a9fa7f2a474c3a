"""Pickles a job, so that a worker in another process has to unpickle it only once."""

import hashlib
import threading
from collections.abc import Callable
from typing import Any, TypeVar

from shieldgym.errors import ShieldGymError

Result = TypeVar("Result")

WORKER_DIED = (
    "A worker process died, from a crash in the simulator or for lack of memory. "
    "Run with workers=1 (--workers 1) to see the cause."
)

_held = threading.local()


def run_packed(
    function: Callable[[Any, Any], Result], packed: tuple[str, bytes], task: Any
) -> Result:
    """Run a task in a worker. Each thread unpacks its own copy of the job, once."""
    if getattr(_held, "key", None) != packed[0]:
        import cloudpickle

        try:
            _held.job, _held.key = cloudpickle.loads(packed[1]), packed[0]
        except Exception as error:
            raise ShieldGymError(
                f"A worker cannot load the model ({type(error).__name__}: {error}). "
                "Install the model's package where the workers run, or use workers=1."
            ) from error
    return function(_held.job, task)


def pack(job: Any) -> tuple[str, bytes]:
    """The job's hash and its bytes."""
    import cloudpickle

    try:
        data = cloudpickle.dumps(job)
    except Exception as error:
        raise ShieldGymError(
            f"The model cannot be sent to workers ({error}). Use workers=1 (--workers 1), "
            "or keep open files, locks and windows out of it."
        ) from error
    return hashlib.sha256(data).hexdigest(), data
