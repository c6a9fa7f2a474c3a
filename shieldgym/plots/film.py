"""Frames of a run, collected into a GIF."""

from typing import Any

import numpy as np
from PIL import Image

from shieldgym.errors import ShieldGymError, quoted
from shieldgym.runtime.files import PathLike, replacing

_LEAST_MILLISECONDS = 20
"""Browsers slow a shorter frame down to a tenth of a second."""
_LAST_MILLISECONDS = 1000


class Film:
    """Takes up to ``most_frames`` frames. Give `add` to `simulate` as ``on_frame``."""

    def __init__(self, fps: float, most_frames: int) -> None:
        self._milliseconds = max(10 * round(100 / fps), _LEAST_MILLISECONDS)
        self._most_frames = most_frames
        self.frames: list[Image.Image] = []

    def add(self, frame: Any) -> bool:
        """Keep an RGB frame. Returns whether there is room for another."""
        pixels = np.asarray(frame)
        if pixels.ndim != 3 or pixels.shape[2] not in (3, 4) or pixels.dtype != np.uint8:
            found = f"{pixels.dtype} of shape {pixels.shape}" if pixels.ndim else quoted(frame)
            raise ShieldGymError(
                f"The environment's render returned {found}. "
                "It must return a uint8 array of shape (height, width, 3)."
            )
        # Reduced to a palette at once, a frame takes a third of the memory.
        image = Image.fromarray(pixels[..., :3])
        self.frames.append(image.quantize(method=Image.Quantize.FASTOCTREE))
        return len(self.frames) < self._most_frames

    def save(self, path: PathLike) -> None:
        """Write a GIF that loops, and rests on its last frame."""
        first, *rest = self.frames
        durations = [self._milliseconds] * len(rest) + [_LAST_MILLISECONDS]
        with replacing(path) as file:
            first.save(file, "GIF", save_all=True, append_images=rest, duration=durations, loop=0)
