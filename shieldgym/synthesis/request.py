"""What a user asked `synthesize` for, apart from what they said about the environment."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any, TypeVar

from shieldgym.adapters.environment import TransformOption
from shieldgym.errors import require_choice, require_count
from shieldgym.models.preset import Preset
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
    lookahead: int | None = None
    max_cells: int | None = None
    risk: float | None = None
    horizon: int | None = None
    check: bool = True
    seed: int = 0
    workers: int | None = None
    client: Any = None
    checkpoint: PathLike | None = None
    max_memory: str | float | None = None
    progress: bool = True
    defaults: Preset = field(default_factory=Preset)

    def __post_init__(self) -> None:
        if isinstance(self.certified, str):
            require_choice("value of certified, besides True and False,", self.certified, ["auto"])
        else:
            object.__setattr__(self, "certified", bool(self.certified))
        for name in ("lookahead", "max_cells"):
            if (count := getattr(self, name)) is not None:
                whole = int(count) if isinstance(count, float) and count.is_integer() else count
                object.__setattr__(self, name, require_count(name, whole))

    @property
    def looks_ahead(self) -> bool:
        return (self.lookahead or 1) > 1


def picked(kind: type[Record], arguments: Mapping[str, Any], **others: Any) -> Record:
    """A dataclass from the arguments that are named like its fields."""
    record: Any = kind
    given = {f.name: arguments[f.name] for f in fields(record) if f.name in arguments}
    return kind(**given | others)
