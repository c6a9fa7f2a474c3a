"""The settings that say how a job runs. None of them changes its result."""

from dataclasses import dataclass
from typing import Any

from shieldgym.runtime.files import PathLike
from shieldgym.runtime.memory import available, parse_size
from shieldgym.runtime.workers import Workers, count_workers


@dataclass(frozen=True)
class Resources:
    """The fields are the arguments of `synthesize` with the same names."""

    workers: int | None = None
    client: Any = None
    checkpoint: PathLike | None = None
    max_memory: str | float | None = None
    progress: bool = False

    @property
    def threads(self) -> int:
        return count_workers(self.workers)

    def memory_limit(self) -> int:
        """The bytes that a job may take: ``max_memory``, or else what is free now."""
        return available() if self.max_memory is None else parse_size(self.max_memory)

    def pool(self, job: Any, threaded: bool) -> Workers:
        """Workers for a job. They are threads if it is ``threaded``, and otherwise processes."""
        return Workers(job, self.workers, threaded, self.client)
