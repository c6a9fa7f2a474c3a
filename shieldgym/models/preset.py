"""A model's own settings for synthesis."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Preset:
    """Values for the arguments of `synthesize` that the caller leaves out."""

    grid: str | None = None
    samples: int = 3
    noise: str = "systematic"
    repeats: int = 1
    out_of_bounds: str = "error"
    transform: str | None = None
    """The name of one of the model's transforms."""
    certified: bool = True
    """Whether ``certified="auto"`` tries a proof on this preset's own grid."""
