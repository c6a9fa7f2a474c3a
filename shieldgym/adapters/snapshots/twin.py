"""A second environment, which can take on any state that was saved from it or from the first."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from shieldgym.adapters import generators
from shieldgym.adapters.layers import Env, active_wrappers, is_passive, layers
from shieldgym.adapters.snapshots.copier import Copier
from shieldgym.errors import ShieldGymError

_OWN_STREAM = 0x7717
"""Part of every seed of a twin, so that none is a seed that a user gives to ``reset``."""


class Snapshot(NamedTuple):
    """All that an environment holds at one moment, but for the state of its random generators.

    It belongs to the twin that saved it, and can be restored any number of times.
    """

    attributes: tuple[dict[str, Any], ...]
    """Those of each wrapper, from the outside in, and last those of the environment itself."""


class Twin:
    """Stands in for ``env``, which it only ever reads.

    It has the wrappers that can change a run, and the time limit. With ``observing`` it also has
    those that only change what the agent is told. It has none that records or restarts episodes.
    """

    def __init__(self, env: Env, observing: bool = False) -> None:
        self._observing = observing
        self.layers: list[Any] = [object.__new__(type(layer)) for layer in self._kept(env)]
        self.env, self.core = self.layers[0], self.layers[-1]
        self._limits: list[Any] = [x for x in self.layers if isinstance(x, gym.wrappers.TimeLimit)]
        self._rng = np.random.default_rng(0)
        self._own: dict[Any, Any] = {"generators": {"main": self._rng}}
        self._itself = {id(x): x for x in (*self.layers, self._rng)}
        self.stand_ins: list[tuple[Any, Any]] = []
        """The generators of what was last saved, each with the twin's own in its place."""
        self._source: tuple[Env | None, list[Env], dict[int, Any]] = None, [], {}
        self.on_step: Callable[[Any, tuple[Any, ...]], None] | None = None
        """From the next `restore`, it gets the action and result of each unwrapped step."""
        self.seed([0])
        self.restore(self.save(env))

    @property
    def is_bare(self) -> bool:
        """Whether each of its steps is one step of the unwrapped environment, as it is."""
        return len(self.layers) == len(self._limits) + 1

    @property
    def steps_left(self) -> int | None:
        """Until the time limit, if there is one."""
        return steps_left(self._limits)

    def pass_time(self, steps: int) -> None:
        """Count steps that its unwrapped environment took on its own."""
        for limit in self._limits:
            limit._elapsed_steps = (limit._elapsed_steps or 0) + steps

    def restart_clock(self) -> None:
        """Give the episode its whole time limit again."""
        for limit in self._limits:
            limit._elapsed_steps = 0

    def seed(self, key: Sequence[int]) -> None:
        """Seed the generators that it has in place of the environment's."""
        generators.reseed(list(self._own["generators"].values()), [_OWN_STREAM, *key])

    def shared_generators(self) -> list[Any]:
        """Those that a step may draw from, but that belong to a module, a class or the process."""
        own = set(map(id, generators.generators_in([self.env])))
        return [x for x in generators.find_generators(self.env) if id(x) not in own]

    def reset(self) -> Any:
        """Start an episode from its own generator, and return the observation."""
        seed = int(self._rng.integers(2**31))
        try:
            return self.env.reset(seed=seed)[0]
        except Exception as error:
            raise ShieldGymError(
                f"A copy of {type(self.core).__name__} failed in reset(seed={seed}) "
                f"({type(error).__name__}: {error}). It must take `seed` and `options`, and "
                "return (observation, info)."
            ) from error

    def save(self, env: Env | None = None) -> Snapshot:
        """Save the twin itself; or ``env``, which is the environment or another like it."""
        if env is None:
            sources, copies = self.layers, self._itself
        else:
            if self._source[0] is not env:
                self._source = env, *self._matched(env)
            _, sources, copies = self._source
        copier = Copier(dict(copies), self._own)
        if (main := vars(sources[-1]).get("_np_random")) is not None:
            copier.copies[id(main)] = self._rng
            copier.generators.append((main, self._rng))
        self.stand_ins = copier.generators
        return Snapshot(tuple([self._saved(source, copier) for source in sources]))

    def restore(self, snapshot: Snapshot) -> None:
        """Take on a saved state. The generators go on from where they were."""
        copier = Copier(dict(self._itself), self._own)
        for layer, attributes in zip(self.layers, snapshot.attributes, strict=True):
            object.__setattr__(layer, "__dict__", copier.attributes(attributes))
        if self.on_step is not None:
            vars(self.core)["step"] = _ObservedStep(self.core.step, self.on_step)

    def _kept(self, env: Env) -> list[Env]:
        active = active_wrappers(env)
        return [
            layer
            for layer in layers(env)
            if not isinstance(layer, gym.Wrapper)
            or isinstance(layer, gym.wrappers.TimeLimit)
            or (not is_passive(layer) if self._observing else layer in active)
        ]

    def _matched(self, env: Env) -> tuple[list[Env], dict[int, Any]]:
        """The layers to save, and the twin's layer for each of ``env``'s."""
        kept, copies, place = self._kept(env), {id(self._rng): self._rng}, 0
        if list(map(type, kept)) != list(map(type, self.layers)):
            raise ShieldGymError(f"{env} does not have the wrappers of {self.env}.")
        for layer in layers(env):
            copies[id(layer)] = self.layers[place]
            place += layer is kept[place]
        return kept, copies

    def _saved(self, source: Any, copier: Copier) -> dict[str, Any]:
        attributes = dict(vars(source))
        if isinstance(observed := attributes.get("step"), _ObservedStep):
            attributes["step"] = observed.step
        if not isinstance(source, gym.Wrapper):
            attributes["_np_random"] = self._rng
        try:
            return copier.attributes(attributes)
        except ShieldGymError as error:
            name = next(n for n in attributes if not _can_copy(n, attributes[n], copier))
            raise ShieldGymError(
                f"Cannot take a snapshot of `{name}` in {type(source).__name__}: {error}. A "
                "predictive shield plays steps in a copy, so keep such things in a wrapper outside "
                "the shield."
            ) from error


def steps_left(limits: Sequence[Any]) -> int | None:
    """Until the first of some `TimeLimit` wrappers ends the episode."""
    least = None
    for limit in limits:
        left = limit._max_episode_steps - (limit._elapsed_steps or 0)
        least = left if least is None or left < least else least
    return least if least is None or least > 0 else 0


def _can_copy(name: str, value: Any, failed: Copier) -> bool:
    wrappers = {key: x for key, x in failed.copies.items() if isinstance(x, gym.Env)}
    try:
        Copier(wrappers, failed.own).attributes({name: value})
    except ShieldGymError:
        return False
    return True


class _ObservedStep(NamedTuple):
    step: Callable[[Any], Any]
    listener: Callable[[Any, tuple[Any, ...]], None]

    def __call__(self, action: Any) -> Any:
        result = self.step(action)
        self.listener(action, result)
        return result
