"""Which colour stands for which set of allowed actions."""

from typing import NamedTuple

import matplotlib
import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize, to_rgb

from shieldgym.arrays import Bools, Floats, Ints
from shieldgym.models import palette
from shieldgym.shields.partition import PartitionShield
from shieldgym.shields.spec import INVALID, OUTSIDE


class Colouring(NamedTuple):
    colours: Floats
    """Red, green and blue for each row of the shield's masks."""
    legend: dict[str, str]
    """From a text to its colour."""
    scale: ScalarMappable | None
    """A scale by the number of allowed actions, if there are more sets than colours."""


def colouring(shield: PartitionShield, shown: Ints, beyond: Bools) -> Colouring:
    """Colours for the labels in ``shown``. A set keeps its colour from one slice to the next."""
    masks, actions = shield.masks, shield.spec.actions
    counts = masks.sum(axis=1)
    inside = [label for label in shown.tolist() if label >= 0]
    partial = [label for label in inside if 0 < counts[label] < len(actions)]
    colours = np.tile(to_rgb(palette.DARK), (len(masks), 1))
    colours[counts == len(actions)] = to_rgb(palette.LIGHT)
    outside = _outside(shield, beyond)
    colours[OUTSIDE] = to_rgb(*outside.values())
    legend = {}
    if INVALID in shown or any(counts[label] == 0 for label in inside):
        legend["nothing"] = palette.DARK
    order, scale = _colour_order(shield.action_sets, partial), None
    if order is None:
        # The ends of the map are cut off, as they are too like "nothing" and "everything".
        shades = matplotlib.colormaps["viridis"](np.linspace(0.25, 1.0, 192))
        least, most = counts[partial].min(), counts[partial].max()
        scale = ScalarMappable(
            Normalize(least - 0.5, most + 0.5), matplotlib.colors.ListedColormap(shades)
        )
        colours[partial] = scale.to_rgba(counts[partial])[:, :3]
    else:
        for label in sorted(partial, key=lambda label: order.index(_key(masks[label]))):
            colour = palette.DISTINCT[order.index(_key(masks[label]))]
            colours[label] = to_rgb(colour)
            legend[actions.describe(masks[label])] = colour
    if any(counts[label] == len(actions) for label in inside):
        few = len(actions) <= 3
        everything = actions.describe([True] * len(actions)) if few else f"all {len(actions)}"
        legend[everything] = palette.LIGHT
    return Colouring(colours, legend | (outside if OUTSIDE in shown else {}), scale)


def colouring_by_action(
    shield: PartitionShield, labels: Ints, beyond: Bools
) -> tuple[Colouring, Ints]:
    """Colours and a picture for labels along one axis. The picture has a row per action."""
    outside = _outside(shield, beyond)
    legend = {"no": palette.DARK, "yes": palette.LIGHT}
    colours = np.array([to_rgb(colour) for colour in (legend | outside).values()])
    picture = np.where(labels == OUTSIDE, len(legend), shield.masks[labels].T)
    return Colouring(colours, legend | (outside if OUTSIDE in labels else {}), None), picture


def _outside(shield: PartitionShield, allowed: Bools) -> dict[str, str]:
    """The legend's entry for states outside the grid."""
    if allowed.any():
        actions = "all" if allowed.all() else shield.spec.actions.describe(allowed)
        return {f"{actions} (outside the grid)": palette.WHITE}
    return {"nothing (outside the grid)": palette.GREY}


def _key(mask: Bools) -> int:
    """A set of actions as a number, with a bit per action."""
    return int.from_bytes(np.packbits(mask, bitorder="little").tobytes(), "little")


def _colour_order(action_sets: Bools, shown: list[int]) -> list[int] | None:
    """The sets to colour: all that can exist, the shield's or those shown, as colours allow."""
    n_actions = action_sets.shape[1]
    if 2**n_actions - 2 <= len(palette.DISTINCT):
        return list(range(1, 2**n_actions - 1))
    for sets in (action_sets, action_sets[shown]):
        keys = set(map(_key, sets)) - {0, 2**n_actions - 1}
        if len(keys) <= len(palette.DISTINCT):
            return sorted(keys)
    return None
