"""The record of how a shield was made. Users and files see it as a mapping."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, get_args, get_origin, get_type_hints

Json = Mapping[str, Any]


@dataclass(frozen=True)
class Provenance:
    """Each stage returns a copy with its own fields set. A field that is None is left out."""

    method: str | None = None
    """What the shield promises: ``sampled``, ``refined``, ``certified``, ``exact``, and so on."""
    assumptions: Sequence[str] | None = None
    model: Json | None = None
    """The ``name`` and ``parameters`` of the environment."""
    simulator: str | None = None
    """How the environment was stepped, such as by a hook, a table or a traced step."""
    batched: bool | None = None
    functions: Sequence[str] | None = None
    """Which of ``safe``, ``simulate`` and ``state`` were functions, which a file cannot hold."""
    state: str | Sequence[str] | None = None
    domain: str | None = None
    omitted: Mapping[str, float] | None = None
    out_of_bounds: str | None = None
    """What ``"auto"`` chose, and why."""
    settings: Json | None = None
    refinement: Json | None = None
    check: Json | None = None
    """What the reality check found."""
    probes: Json | None = None
    """Steps by which older files recognised their model. They are only written back."""
    constants: Sequence[Json] | None = None
    """The values and the code that the model took as fixed, each with its path."""
    untraced: str | None = None
    """Why the environment's code could not be read into a program."""
    unproven: str | None = None
    """Why ``certified="auto"`` gave no proof."""
    totals: Json | None = None
    """For each total that the monitor counts, the amounts that one step may add."""
    grid_search: Json | None = None
    risk: Json | None = None
    plans: Json | None = None
    """What the search for a predictive shield's backups and terminal set measured."""
    compaction: Json | None = None
    imported_from: str | None = None
    other: Json = field(default_factory=dict)
    """What a file holds that this release does not know. It is written back as it was."""

    @classmethod
    def of(cls, mapping: Json) -> "Provenance":
        """Undo `as_mapping`."""
        kinds = {name: _json_types(hint) for name, hint in get_type_hints(cls).items()}
        del kinds["other"]
        known: dict[str, Any] = {
            key: x for key, x in mapping.items() if isinstance(x, kinds.get(key, ()))
        }
        return cls(**known, other={key: x for key, x in mapping.items() if key not in known})

    def as_mapping(self) -> dict[str, Any]:
        """As JSON data."""
        own = {key: x for key, x in vars(self).items() if x is not None and key != "other"}
        return {**self.other, **own}


def _json_types(hint: Any) -> tuple[type, ...]:
    """The JSON types that a file may hold for a field of type ``A | B | None``."""
    origins = [get_origin(option) or option for option in get_args(hint)[:-1]]
    return tuple(list if origin is Sequence else origin for origin in origins)
