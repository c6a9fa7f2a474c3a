"""The window of ``render_mode="human"``.

Windows are kept here, not on their environments, so that those can still be copied and pickled.
"""

import math
import time
import warnings
import weakref
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import pyplot

from shieldgym.errors import ShieldGymWarning

_DPI = 100
_windows: "weakref.WeakKeyDictionary[Any, _Window]" = weakref.WeakKeyDictionary()


class _Window:
    def __init__(self, title: str, frame: Any) -> None:
        self.figure = pyplot.figure(
            figsize=(frame.shape[1] / _DPI, frame.shape[0] / _DPI), dpi=_DPI
        )
        axes = self.figure.add_axes((0, 0, 1, 1))
        axes.set_axis_off()
        self._image = axes.imshow(frame)
        self._shown_at = -math.inf
        canvas = self.figure.canvas
        self._on_screen = canvas.required_interactive_framework is not None
        if self._on_screen and canvas.manager is not None:
            canvas.manager.set_window_title(title)
            canvas.manager.show()
        else:
            warnings.warn(
                f"matplotlib's backend {pyplot.get_backend()!r} cannot open a window here. Use "
                "render_mode='rgb_array', or `shieldgym simulate --out run.gif`.",
                ShieldGymWarning,
                stacklevel=4,
            )

    def show(self, frame: Any, fps: float) -> None:
        self._image.set_data(frame)
        # Once the user has closed the window, the episode goes on unseen and at full speed.
        if self._on_screen and pyplot.fignum_exists(self.figure.number):
            time.sleep(max(self._shown_at + 1 / fps - time.monotonic(), 0.0))
            self._shown_at = time.monotonic()
            self.figure.canvas.draw_idle()
            self.figure.canvas.flush_events()


def show_frames(owner: Any, frames: Sequence[Any]) -> None:
    """Show frames side by side in an environment's window, at its ``render_fps``."""
    across = math.ceil(math.sqrt(len(frames)))
    padded = [*frames, *[np.full_like(frames[0], 255)] * (-len(frames) % across)]
    sheet = np.vstack([np.hstack(padded[i : i + across]) for i in range(0, len(padded), across)])
    shrink = math.ceil(across / 3)
    sheet = sheet[::shrink, ::shrink]
    if owner not in _windows:
        _windows[owner] = _Window(type(owner).__name__, sheet)
    _windows[owner].show(sheet, owner.metadata["render_fps"])


def close_window(owner: Any) -> None:
    """Close an environment's window, if it has one."""
    if (window := _windows.pop(owner, None)) is not None:
        pyplot.close(window.figure)
