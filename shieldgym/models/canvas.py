"""The canvas that a model draws its state on. Pillow draws a frame far faster than matplotlib."""

from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from shieldgym.models import palette
from shieldgym.spec.variables import Variable, describe_state

Point = tuple[float, float]

WIDTH, HEIGHT = 480, 320
_FINE = 2
"""Pillow does not smooth edges, so a frame is drawn this much larger and then reduced."""
_MARGIN, _HEADER = 16, 48
_MOST_GAUGES = 12


class Canvas:
    """A picture in which x runs from 0 (left) to 1, and y from 0 (bottom) to 1.

    Colours are anything that Pillow reads. Widths, radii and text sizes are in pixels.
    """

    def __init__(self) -> None:
        self._image = Image.new("RGB", (_FINE * WIDTH, _FINE * HEIGHT), palette.WHITE)
        self._pen = ImageDraw.Draw(self._image)

    def line(self, points: Sequence[Point], colour: str = palette.DARK, width: float = 2) -> None:
        self._pen.line([*map(_place, points)], colour, round(_FINE * width), "curve")

    def box(self, corner: Point, opposite: Point, colour: str) -> None:
        across, down = zip(_place(corner), _place(opposite), strict=True)
        self._pen.rectangle((min(across), min(down), max(across), max(down)), colour)

    def disc(self, centre: Point, radius: float, colour: str) -> None:
        (x, y), reach = _place(centre), _FINE * radius
        self._pen.ellipse((x - reach, y - reach, x + reach, y + reach), colour)

    def text(self, at: Point, text: str, colour: str = palette.DARK, anchor: str = "lm") -> None:
        """``anchor`` is Pillow's: ``lm`` starts at the point, ``mm`` centres, ``rm`` ends there."""
        self._pen.text(_place(at), text, colour, _font(), anchor)

    def gauge(self, height: float, variable: Variable, value: float) -> None:
        """A named bar that shows where a value lies in its variable's usual range."""
        low, high = variable.low, variable.high
        if low is None or high is None or not low < high:
            share = 0.5 + np.arctan(value) / np.pi
        else:
            share = (value - low) / (high - low)
        end = 0.32 + 0.68 * float(np.clip(np.nan_to_num(share), 0, 1))
        self.text((0, height), describe_state([variable], [value], 4))
        self.box((0.32, height - 0.025), (1, height + 0.025), palette.LIGHT)
        self.box((0.32, height - 0.025), (end, height + 0.025), palette.BLUE)

    def gauges(self, variables: Sequence[Variable], state: Sequence[float]) -> None:
        """A gauge for each of the first twelve variables."""
        shown = list(zip(variables, state, strict=True))[:_MOST_GAUGES]
        for row, (variable, value) in enumerate(shown):
            self.gauge(1 - (row + 0.5) / len(shown), variable, value)

    def header(self, time: float, action: str | None, safe: bool) -> None:
        """A strip above the picture, with the time, the last action and whether all is safe."""
        ink = palette.DARK if safe else palette.WHITE
        self.box((-1, 1.06), (2, 2), palette.LIGHT if safe else palette.VERMILION)
        self.text((0, 1.125), f"time {time:.5g}", ink)
        self.text((1, 1.125), "safe" if safe else "UNSAFE", ink, "rm")
        if action is not None:
            self.text((0.4, 1.125), f"action: {action}", ink)

    def pixels(self) -> Any:
        """``(HEIGHT, WIDTH, 3)`` bytes."""
        return np.array(self._image.reduce(_FINE))


def _place(point: Point) -> Point:
    # A state far outside its usual range, or NaN, must not overflow Pillow's integers.
    x, y = (min(max(float(value), -4.0), 4.0) if value == value else -4.0 for value in point)
    across = _MARGIN + x * (WIDTH - 2 * _MARGIN)
    down = HEIGHT - _MARGIN - y * (HEIGHT - _MARGIN - _HEADER)
    return _FINE * across, _FINE * down


@cache
def _font() -> Any:
    return ImageFont.load_default(14 * _FINE)
