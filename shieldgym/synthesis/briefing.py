"""Tells the user what was found in their environment, before any long work begins."""

import contextlib
import sys
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from gymnasium import spaces

from shieldgym.adapters.engine_state import ENGINE
from shieldgym.adapters.layers import Env
from shieldgym.adapters.private_copy import private_copy
from shieldgym.adapters.simulator_choice import ModelOptions, find_hook
from shieldgym.adapters.state import state_names
from shieldgym.adapters.table import has_table
from shieldgym.adapters.variables import draw_starts, variables_of
from shieldgym.errors import ShieldGymError
from shieldgym.models.compiled import CompiledModel
from shieldgym.spec.actions import Actions

_LONGEST_LIST = 80


class Briefing:
    """Prints to standard error, if it is to ``show`` anything.

    ``model`` has been completed by `with_state`.
    """

    def __init__(self, env: Env, model: ModelOptions, show: bool) -> None:
        self._env, self._model, self._show = env, model, show
        self._told = False

    def grid(self) -> None:
        """Say that a grid is the way, and what can be known of it before the code is traced."""
        core, hook = self._env.unwrapped, find_hook(self._env)[1]
        if self._model.simulate is not None or hook:
            reason = f"`{'simulate' if self._model.simulate else hook}` steps from any state"
        elif isinstance(core, CompiledModel):
            reason = "this is a compiled model"
        elif has_table(core):
            reason = "the table P lists every transition"
        elif not self._model.complete:
            reason = ""  # The next message says why no grid can be made.
        else:
            reason = "the state can be set, so `step` can be tried from anywhere"
        self._tell(reason and f"a grid shield, since {reason}")

    def predictive(self, reason: str) -> None:
        """Say that a predictive shield is the way, or that it now takes the place of a grid."""
        if self._show and self._told:
            print(f"Trying a predictive shield, since {reason}.", file=sys.stderr)
        self._tell(f"a predictive shield, since {reason}")

    def _tell(self, way: str) -> None:
        lines: dict[str, Callable[[], str]] = {
            "State": self._state,
            "Actions": self._actions,
            "Way": lambda: way,
        }
        for label, find in lines.items() if self._show and not self._told else ():
            with contextlib.suppress(ShieldGymError):  # The stage that needs it reports this.
                if text := find():
                    print(f"{label}: {text}.", file=sys.stderr)
        self._told = True

    def _state(self) -> str:
        core: Any = self._env.unwrapped
        source = self._model.state
        if isinstance(core, CompiledModel):
            names = [variable.name for variable in variables_of(core, None, np.empty((0, 0)))]
            return f"{_listed(names)}, as the model declares"
        twin: Any = private_copy(core)
        starts = draw_starts(twin, source, 1)
        names = [v.name for v in variables_of(core, self._model.variables, starts, source)]
        if callable(source):
            return f"{_listed(names)}, read by the function in state="
        if not (paths := state_names(twin, source)):
            return "none was found in the environment's attributes"
        places = ["the physics engine" if path == ENGINE else f"self.{path}" for path in paths]
        caveat = ". A step depends on more than these" * (not self._model.complete)
        return f"{_listed(names)}, kept in {_listed(places)}{caveat}"

    def _actions(self) -> str:
        core, picked = self._env.unwrapped, self._model.actions
        space = core.action_space
        if isinstance(space, spaces.Box) and picked is None:
            low, high = (
                _listed([f"{x:g}" for x in (end if len(set(end)) > 1 else end[:1])])
                for end in (space.low.ravel().tolist(), space.high.ravel().tolist())
            )
            size = f"{space.low.size} real number{'s' * (space.low.size > 1)}"
            return f"{size}, from {low} to {high}"
        try:
            return _listed(Actions.of(space, picked, getattr(core, "action_names", None)).names)
        except ShieldGymError:
            if picked is not None:
                raise
            return str(space)  # There are too many to list.


def _listed(words: Sequence[str]) -> str:
    """The first words, as many as fit in about a line, and a count of the rest."""
    lengths = np.cumsum([len(word) + 2 for word in words])
    count = max(int(np.count_nonzero(lengths <= _LONGEST_LIST)), 1)
    rest = len(words) - count
    return ", ".join(words[:count]) + f" and {rest:,} more" * (rest > 0)
