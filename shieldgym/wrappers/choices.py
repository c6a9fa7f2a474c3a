"""What an agent may choose from, and what a forbidden choice turns into."""

import functools
import itertools
from typing import Any

import numpy as np
from gymnasium import spaces

from shieldgym.arrays import Bools, Floats, Ints
from shieldgym.errors import ShieldGymError, quoted
from shieldgym.spec.actions import Actions

_FEW_ACTIONS = 16
_JOINT = ("multidiscrete", "multibinary")


class Choices:
    """Maps between an agent's actions, the columns of a mask, and the environment's actions.

    The agent sees a `Discrete` or `Box` space as it is, and a `MultiDiscrete` or `MultiBinary` one
    as a joint `Discrete`. With ``discrete``, it sees any space as ``Discrete(n_actions)``.
    """

    by_component = False
    """Whether the agent gives a value for each component, since joint actions are too many."""

    def __init__(self, actions: Actions, space: spaces.Space[Any], discrete: bool = False) -> None:
        self.actions = actions
        self.env_actions = actions.for_env(space)
        if discrete and actions.is_open:
            raise ShieldGymError(
                "discrete=True needs a list of actions, and the shield takes any point of "
                f"{space}. Leave it out, or synthesise with actions=."
            )
        joint = discrete or actions.space in _JOINT
        self.space: spaces.Space[Any] = spaces.Discrete(len(actions)) if joint else space
        self.continuous = isinstance(self.space, spaces.Box)
        self.start = int(getattr(self.space, "start", 0))
        self._values = np.array(actions.values, dtype=np.float64)

    @functools.cached_property
    def may_round(self) -> bool:
        """Whether there are continuous actions that no column holds."""
        return self.continuous and not self.actions.is_open

    @classmethod
    def numbered(cls, actions: Actions) -> "Choices":
        """For a policy of ours that names an action by its column, and steps a model with it."""
        return cls(Actions.named(actions.names), spaces.Discrete(len(actions)))

    def columns(self, chosen: Any, count: int) -> Ints:
        """The column of each of ``count`` actions; for a continuous one, the nearest."""
        if self.actions.is_open:
            return np.zeros(len(self.points(chosen, count)), np.int64)
        if self.continuous:
            nearest: Ints = self._distances(chosen, count).argmin(axis=1)
            return nearest
        chosen = np.asarray(chosen)
        if chosen.size != count or chosen.dtype.kind not in "iubf":
            raise self._bad(chosen.tolist(), count)
        columns: Ints = chosen.reshape(count) - self.start
        fits = (columns >= 0) & (columns < len(self.actions))
        if chosen.dtype.kind == "f":
            fits &= columns == np.floor(columns)
        if not fits.all():
            raise self._bad(chosen.reshape(count)[~fits][0].item(), 1)
        return columns.astype(np.int64, copy=False)

    def points(self, chosen: Any, count: int) -> list[Any]:
        """``count`` points of the `Box`, each a new array. Real numbers keep their precision."""
        try:
            given = np.array(chosen)
            if given.dtype.kind not in "iubf" or np.isnan(given).any():
                raise ValueError
            given = given if given.dtype.kind == "f" else given.astype(self.space.dtype)
            return [np.asarray(row) for row in given.reshape(count, *(self.space.shape or ()))]
        except (TypeError, ValueError):
            raise self._bad(chosen, count) from None

    def within(self, columns: Ints, wanted: Any) -> list[Any] | None:
        """Where columns are ranges: for each, its action that is nearest to the wanted one."""
        if self.actions.ranges is None or not self.continuous or wanted is None:
            return None
        points = self.actions.ranges.nearest_in(columns, self._rows(wanted, len(columns)))
        return [np.asarray(row) for row in points.reshape(-1, *(self.space.shape or ()))]

    def as_batch(self, chosen: Any, count: int) -> Any:
        """Actions that no list holds, in the space's own type, so that one array can hold any."""
        if not self.actions.is_open:
            return chosen
        return np.array(self.points(chosen, count), self.space.dtype)

    def any_columns(self, chosen: Any, count: int) -> Ints:
        """`columns`, also for joint actions that come as the environment takes them."""
        width = self._values.shape[1]
        if self.actions.space not in _JOINT or width == 1 or np.size(chosen) != count * width:
            return self.columns(chosen, count)
        rows = np.reshape(chosen, (count, width))
        columns = self.env_columns(rows)
        if (self._values[columns] != rows).any():
            raise self._bad(rows.tolist(), count)
        return columns

    def env_columns(self, taken: Any) -> Ints:
        """The column of each of the environment's own actions, or of the nearest."""
        if len(self.actions) == 1:
            return np.zeros(len(taken), np.int64)
        nearest: Ints = self._distances([*map(np.ravel, taken)], len(taken)).argmin(axis=1)
        return nearest

    def env_column(self, taken: Any) -> int:
        """`env_columns` for one action."""
        if type(taken) is int and self.actions.space == "discrete":
            return min(max(taken - int(self.actions.values[0][0]), 0), len(self.actions) - 1)
        return int(self.env_columns([taken])[0])

    def fallback(self, chosen: Any, masks: Bools) -> Ints:
        """For each row, the first allowed column; for a continuous action, the nearest."""
        if self.continuous:
            masks = np.where(masks, -self._distances(chosen, len(masks)), -np.inf)
        columns: Ints = masks.argmax(axis=1)
        return columns

    def rounded(self, wanted: Any, count: int) -> Bools:
        """Which of ``count`` wanted actions are continuous ones that no column holds."""
        if not self.may_round:
            return np.zeros(count, bool)
        with np.errstate(over="ignore"):
            points = np.asarray(wanted, self.space.dtype).reshape(count, 1, -1)
        if self.actions.ranges is not None:
            low, high = self.actions.ranges.bounds
            return np.asarray(((points < low) | (points > high)).any(axis=(1, 2)))
        return np.asarray((points != self._values).any(axis=2).all(axis=1))

    def env_table(self) -> Any:
        """Indexed by an array of columns, it gives a batch of the environment's actions."""
        return np.array(self.env_actions)

    def pick(self, masks: Bools, rng: np.random.Generator | None) -> Ints:
        """For each row, a random allowed action; with no ``rng``, the first."""
        return pick(masks, rng)

    def named(self, columns: Ints) -> tuple[tuple[str, ...], Ints]:
        """Names of actions, and the index of each column's among them."""
        return self.actions.names, columns

    def agent_actions(self, columns: Ints) -> Any:
        """Columns as the agent would name them."""
        return np.array(self.env_actions)[columns] if self.continuous else columns + self.start

    def own_masks(self, own: Any, count: int) -> Bools:
        """An environment's own masks as ``(count, n_actions)``."""
        if isinstance(own, tuple):  # Gymnasium's form for MultiDiscrete: one mask a component.
            own = np.concatenate(own)
        given = np.asarray(own).reshape(count, -1)
        masks: Bools = given != 0
        size = len(self.actions)
        if self.actions.space in _JOINT:
            digits = (self._values - self._values[0]).astype(np.intp)
            sizes = digits[-1] + 1
            if masks.shape[1] == sizes.sum():
                return np.asarray(masks[:, digits + np.cumsum(sizes) - sizes].all(axis=2))
            if self.actions.space == "multibinary" and masks.shape[1] == len(sizes):
                # Gymnasium's form gives each switch its value, or 2 to leave it free.
                return np.asarray(((given[:, None] == digits) | (given[:, None] == 2)).all(axis=2))
        if masks.shape[1] != size:
            raise ShieldGymError(
                f"The environment's own action mask has {masks.shape[1]} entries, not {size}."
            )
        return masks

    def _rows(self, chosen: Any, count: int) -> Floats:
        try:
            points = np.asarray(chosen, dtype=np.float64).reshape(count, self._values.shape[1])
        except (TypeError, ValueError):
            raise self._bad(chosen, count) from None
        if np.isnan(points).any():
            raise self._bad(chosen, count)
        return points

    def _distances(self, chosen: Any, count: int) -> Floats:
        points = self._rows(chosen, count)
        if self.actions.ranges is not None:
            return self.actions.ranges.distances(points)
        # The squared distance, less the point's own square: that part is the same for all, and
        # for a huge action it would drown the differences.
        far = np.clip(points[:, None], -1e100, 1e100)
        distances: Floats = (self._values * (self._values - 2 * far)).sum(axis=2)
        return distances

    def _bad(self, chosen: object, count: int) -> ShieldGymError:
        wanted = "an action" if count == 1 else f"a batch of {count} actions"
        return ShieldGymError(f"{quoted(chosen)} is not {wanted} of {self.space}.")


def pick(masks: Bools, rng: np.random.Generator | None) -> Ints:
    """For each row, a random allowed column; with no ``rng``, the first."""
    return np.asarray(masks.argmax(axis=1)) if rng is None else random_allowed(masks, rng)


def random_allowed(masks: Bools, rng: np.random.Generator) -> Ints:
    """For each row, one of its allowed columns, uniformly."""
    if masks.shape[1] > _FEW_ACTIONS:
        columns: Ints = (masks * (1.0 - rng.random(masks.shape))).argmax(axis=1)
        return columns
    # numpy is slow along a short axis, so go column by column.
    counts = list(itertools.accumulate(masks.T, initial=np.zeros(len(masks), np.uint8)))[1:]
    rank = (rng.random(len(masks)) * counts[-1]).astype(np.uint8)
    columns = np.zeros(len(masks), np.int64)
    for count in counts[:-1]:
        columns += count <= rank
    return columns


def combine(shield_masks: Bools, own: Bools | None) -> tuple[Bools, Bools]:
    """The masks to act under, never all false, and the rows where nothing was really allowed.

    Where the shield and the environment's own mask share no action, safety comes first.
    """
    masks = shield_masks if own is None else shield_masks & own
    # A product is much faster than `any` along a short axis.
    empty = masks.view(np.uint8) @ np.ones(masks.shape[1], np.int32) == 0
    if empty.any():
        masks = masks.copy()
        for option in (shield_masks, own, True):
            if option is not None:
                masks |= option & ~masks.any(axis=1, keepdims=True)
    return masks, empty
