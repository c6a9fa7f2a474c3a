"""Workers on other machines, through Dask. Nothing else imports it."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from typing import Any

from shieldgym.errors import ShieldGymError, quoted
from shieldgym.version import VERSION

CONNECT_SECONDS = 10
WORKER_SECONDS = 60


@contextlib.contextmanager
def connect(
    client: Any, packed: tuple[str, bytes], run: Callable[..., Any]
) -> Iterator[tuple[Callable[[Any, Any], Any], int]]:
    """Yield ``submit(function, task)`` and the cluster's threads, for a client or an address."""
    try:
        import distributed
    except ImportError:
        raise ShieldGymError(
            'A scheduler needs Dask. Install it with `pip install ".[cluster]"` in a clone.'
        ) from None
    with contextlib.ExitStack() as stack:
        if not isinstance(client, distributed.Client):
            try:
                opened = distributed.Client(client, timeout=CONNECT_SECONDS, set_as_default=False)
            except (OSError, ValueError, TypeError) as error:
                raise ShieldGymError(
                    f"Cannot reach a Dask scheduler at {quoted(client)}: {error}. "
                    "Start one with `dask scheduler`, and give the address that it prints."
                ) from error
            client = stack.enter_context(opened)
        _wait_for_workers(client)
        # As a task's result the job can be rebuilt when its worker dies; scattered data cannot.
        job = client.submit(functools.partial(tuple, packed), key=f"shieldgym-job-{packed[0]}")
        if (theirs := _Remote(client, client.submit(_version, pure=False)).result()) != _version():
            raise ShieldGymError(
                f"The workers run shieldgym {theirs}, and this is {_version()}. "
                "Install the same version everywhere."
            )

        def submit(function: Any, task: Any) -> _Remote:
            return _Remote(client, client.submit(run, function, job, task, pure=False))

        yield submit, sum(client.nthreads().values())


class _Remote:
    """A Dask future that fails, and does not hang, when the cluster does."""

    def __init__(self, client: Any, future: Any) -> None:
        self._client, self._future = client, future

    def result(self) -> Any:
        from distributed import KilledWorker

        try:
            while True:
                try:
                    return self._future.result(timeout=5)
                except TimeoutError:
                    if self._future.done() and self._future.status == "error":
                        raise
                    _wait_for_workers(self._client)
        except KilledWorker as error:
            raise ShieldGymError(
                "The same task killed several Dask workers, by a crash or for lack of memory. "
                "See their logs, or run without the scheduler."
            ) from error
        except (CancelledError, OSError) as error:
            raise ShieldGymError(
                f"Lost the Dask scheduler ({error}). Start it again; a checkpoint keeps the "
                "work that is done."
            ) from error


def _wait_for_workers(client: Any) -> None:
    try:
        client.wait_for_workers(1, timeout=WORKER_SECONDS)
    except TimeoutError:
        raise ShieldGymError(
            f"The Dask scheduler has had no worker for {WORKER_SECONDS} s. "
            "Start one with `dask worker ADDRESS`."
        ) from None


def _version() -> str:
    return VERSION
