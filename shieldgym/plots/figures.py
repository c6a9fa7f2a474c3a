"""What all matplotlib figures share: plain text, whole-number ticks and atomic saving."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator

from shieldgym.errors import ShieldGymError
from shieldgym.runtime.files import PathLike, check_writable, replacing

DPI = 130
# Without its date, the same figure gives the same bytes.
FORMATS: dict[str, dict[str, Any]] = {
    ".png": {},
    ".svg": {"Date": None},
    ".pdf": {"CreationDate": None},
}


def check_picture(path: PathLike) -> None:
    """Fail now if a figure could not be saved at ``path``."""
    check_writable(path)
    if Path(path).suffix.lower() not in FORMATS:
        raise ShieldGymError(
            f"Cannot tell a picture's format from {path}. End it with {', '.join(FORMATS)}."
        )


def save_figure(figure: Figure, path: PathLike) -> None:
    """Write a figure in the format that its suffix names. A failed write changes nothing."""
    check_picture(path)
    suffix = Path(path).suffix.lower()
    with replacing(path) as file, matplotlib.rc_context({"svg.hashsalt": "shieldgym"}):
        figure.savefig(file, format=suffix[1:], dpi=DPI, metadata=FORMATS[suffix])


def literal(text: str, limit: int = 70) -> str:
    """Shorten a name from a file, and escape it so that matplotlib reads no formula in it."""
    text = "".join(c if c.isprintable() else " " for c in text)
    return (text if len(text) <= limit else text[: limit - 3] + "...").replace("$", r"\$")


def tick_whole_numbers(axis: Axis, labels: Sequence[str] = ()) -> None:
    """Put ticks at whole numbers only, and call them by ``labels`` if there are any."""
    axis.set_major_locator(MaxNLocator("auto", integer=True, min_n_ticks=1, steps=[1, 2, 5, 10]))
    if labels:
        names = {float(i): literal(label, 20) for i, label in enumerate(labels)}
        axis.set_major_formatter(FuncFormatter(lambda value, _: names.get(value, "")))
        if len(labels) <= 5:
            axis.set_ticks(range(len(labels)))
