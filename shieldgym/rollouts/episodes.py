"""Episodes that step together, and their native form for a compiled model."""

import copy
from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from shieldgym.adapters.layers import Env
from shieldgym.arrays import Bools, Floats, Ints
from shieldgym.models.compiled import CompiledModel
from shieldgym.models.noise import draw
from shieldgym.models.steps import Steps
from shieldgym.models.vector import as_starts
from shieldgym.shields.memory import Step
from shieldgym.wrappers.memory import ALL
from shieldgym.wrappers.step_recorder import Recorded, is_bare

Options = Sequence[dict[str, Any]] | None
"""For each episode, the ``options`` of its reset."""


class Played(NamedTuple):
    """One step of a batch, from outside its wrappers and from beneath them."""

    steps: Steps
    truncated: Bools | bool
    recorded: Recorded
    """What the unwrapped environments did."""
    replaced: Ints | None = None
    """How many actions a `ShieldWrapper` among the wrappers replaced."""
    hides_end: bool = False
    """Whether a wrapper has kept the end of an episode from the agent."""
    moved: Bools | None = None
    """Where a wrapper has set the state, so that it is not where the last move led."""


class Episodes(Protocol):
    """The runs of a batch that are still going."""

    states: Floats
    first_reset: Recorded
    """What the unwrapped environments did while the batch was opened."""

    @property
    def envs(self) -> Sequence[Env]:
        """The environment of each episode, unless the episodes are rows of one array."""

    @property
    def reports_costs(self) -> bool:
        """Whether a step has a cost of its own. Otherwise the cost is minus the reward."""

    def observations(self) -> Any: ...
    def each_observation(self) -> Sequence[Any]: ...
    def own_masks(self) -> Bools | None: ...
    def step(self, columns: Ints | None, actions: Any = None) -> Played:
        """Take the action of a column in each; or these ``actions``, as they are."""

    def keep(self, which: Bools) -> None: ...
    def restart(self, which: Bools, options: Options = None) -> Recorded:
        """Reset some episodes, and say what their unwrapped environments did meanwhile."""

    def refresh(self) -> None:
        """Read the states again."""

    def info_costs(self) -> Floats | None:
        """The ``info["cost"]`` of each episode's last step, if any step reported one."""

    def infos(self) -> Sequence[dict[str, Any]]: ...
    def picture(self, index: int) -> Any:
        """An episode's present state in RGB."""

    def close(self) -> None: ...


def is_native(env: Env) -> bool:
    """Whether the environment is a compiled model that no wrapper changes."""
    kind = type(env.unwrapped)
    return is_bare(env) and kind.step is CompiledModel.step and kind.reset is CompiledModel.reset


class NativeEpisodes:
    """Episodes of a compiled model, as arrays."""

    envs, reports_costs, first_reset = (), True, Recorded()
    _actions: Ints | None = None
    _costs: Floats | None = None

    def __init__(self, model: Any, count: int, key: Sequence[int]) -> None:
        self._model: CompiledModel = model
        self._rng = np.random.default_rng(key)
        self.states = self._model.starts(self._rng, count)
        self._times = np.zeros(count)

    def observations(self) -> Any:
        return self.states.astype(np.float32)

    def each_observation(self) -> Sequence[Any]:
        return list(self.observations())

    def own_masks(self) -> Bools | None:
        return None

    def step(self, columns: Ints | None, actions: Any = None) -> Played:
        assert columns is not None
        noise = draw(self._model.disturbances, self._rng, len(columns))
        steps = self._model.play(self.states, columns, noise)
        info = {"cost": steps.costs, "unsafe": steps.unsafe}
        step = Step(self.states, columns, steps.states, steps.rewards, steps.terminated, info)
        self.states, self._actions, self._costs = steps.states, columns, steps.costs
        self._times += steps.durations
        return Played(steps, self._times >= self._model.max_time, Recorded([(ALL, step)]))

    def keep(self, which: Bools) -> None:
        self.states, self._times, self._actions = self.states[which], self._times[which], None

    def restart(self, which: Bools, options: Options = None) -> Recorded:
        self.states = self.states.copy()
        self.states[which] = self._model.starts(self._rng, int(which.sum()))
        self._times[which] = 0.0
        for index, given in enumerate(options or ()):
            if which[index] and given.get("state") is not None:
                self.states[index] = as_starts(given["state"], self.states[:1].shape)[0]
        return Recorded((), which)

    def refresh(self) -> None:
        pass

    def info_costs(self) -> Floats | None:
        return self._costs

    def infos(self) -> Sequence[dict[str, Any]]:
        return ()

    def picture(self, index: int) -> Any:
        """The episodes are arrays, so a copy of the model is put in the state to draw it."""
        posed = copy.copy(self._model)
        posed.state, posed.time = self.states[index], float(self._times[index])
        started = self._actions is not None and posed.time > 0
        posed.last_action = int(self._actions[index]) if started else None  # type: ignore[index]
        posed.render_mode = "rgb_array"
        return posed.render()

    def close(self) -> None:
        pass


class _Spy:
    """What release 1 put in the place of a copy's ``step``. Its pickles still hold some."""

    _step: Any

    def __call__(self, action: Any) -> Any:
        return self._step(action)
