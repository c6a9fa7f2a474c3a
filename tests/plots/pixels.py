"""Reading colours back from what was drawn."""

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import to_hex, to_rgb
from PIL import Image


def colours_on(ax):
    """A function from a point in the axes' coordinates to the colour that is rendered there."""
    canvas = FigureCanvasAgg(ax.figure)
    canvas.draw()
    picture = np.array(canvas.buffer_rgba())[::-1]

    def colour(x, y):
        across, up = ax.transData.transform((x, y))
        return to_hex(picture[int(up), int(across), :3] / 255).upper()

    return colour


def where(picture, colour, tolerance=0):
    """The rows and columns of a picture, or of its file, that have a colour."""
    if not isinstance(picture, np.ndarray):
        with Image.open(picture) as image:
            picture = np.array(image.convert("RGB"))
    distance = np.abs(picture - np.round(255 * np.array(to_rgb(colour)))).max(axis=2)
    return np.nonzero(distance <= tolerance)


def area(picture, colour, tolerance=0):
    return len(where(picture, colour, tolerance)[0])


def legend_of(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]
