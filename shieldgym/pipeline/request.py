"""What a user asked `synthesize` for, apart from what they said about the environment."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any, TypeVar

from shieldgym.models.preset import Preset
from shieldgym.reading.environment import TransformOption
from shieldgym.runtime.files import PathLike

Record = TypeVar("Record")


@dataclass(frozen=True)
class Request:
    """`synthesize` documents each field. None means that ``defaults`` decides."""

    grid: str | None = None
    transform: TransformOption = None
    out_of_bounds: str | None = None
    samples: int | None = None
    repeats: int | None = None
    noise: str | None = None
    noise_levels: int | None = None
    refine: bool | int = False
    certified: bool | str = "auto"
    check: bool = True
    seed: int = 0
    workers: int | None = None
    client: Any = None
    checkpoint: PathLike | None = None
    max_memory: str | float | None = None
    progress: bool = True
    defaults: Preset = field(default_factory=Preset)


def picked(kind: type[Record], arguments: Mapping[str, Any], **others: Any) -> Record:
    """A dataclass from the arguments that are named like its fields."""
    record: Any = kind
    given = {f.name: arguments[f.name] for f in fields(record) if f.name in arguments}
    return kind(**given | others)
