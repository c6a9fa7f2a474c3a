"""Finds an environment's state, wherever it is kept, and names its numbers.

The state is the numbers that the rule names, and those that vary and make a difference to what the
agent sees later, or to what the rule reads.
"""

import contextlib
import copy
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from shieldgym.adapters import generators
from shieldgym.adapters.engine_state import ENGINE, engine_reader
from shieldgym.adapters.exploration import episode
from shieldgym.adapters.foreign import original
from shieldgym.adapters.layers import reset
from shieldgym.adapters.lean_state import dispensable, is_clock
from shieldgym.adapters.paths import MOST_NUMBERS, assign, is_numbers, numbers_within, value_at
from shieldgym.adapters.private_copy import private_copy
from shieldgym.adapters.state import StateSource, as_state, state_attribute, state_names
from shieldgym.adapters.state_names import references, resolve, variables_at
from shieldgym.arrays import Floats
from shieldgym.spec.actions import example_actions
from shieldgym.spec.variables import Variable, declare

_EPISODES, _STEPS, _TRIALS = 6, 30, 24
_STEPS_TO_AN_END = 200
_MOST_TRIED = 40
"""Each value that varies costs a step in each trial."""
_NUMBERED_UP_TO = 12
_OUTPUT, _JUDGED = "", " "
"""Among the paths, they stand for the observation, and for what else of a step the rule reads."""

Values = dict[str, Any]
Moment = tuple[Values, Floats]
"""The numbers in an environment, and its observation."""


class FoundState(NamedTuple):
    source: StateSource
    variables: Sequence[Variable] | None
    """None leaves them to `variables_of`."""
    complete: bool = True
    """Whether setting these numbers decides the next step."""
    spare: Mapping[str, range] | None = None
    """The paths that a trace may be able to do without, each with its places in the state."""
    clocks: Sequence[str] = ()
    """Those of them that hold a clock."""


def find_state(core: Any, source: StateSource, given: Any, safe: object, picked: Any) -> FoundState:
    """Complete what the user said of the state: its ``source``, and the variables ``given``."""
    given = getattr(core, "variables", None) if given is None else given
    declared = None if given is None else declare(given)
    if callable(source) or (source is not None and declared):
        return FoundState(source, declared)
    twin: Any = private_copy(core)
    with generators.seeded(generators.find_generators(twin), [0]), np.errstate(all="ignore"):
        reset(twin, 0)
        if source is not None:
            return FoundState(source, _named(state_names(twin, source), twin, safe))
        usual, known = _usual_state(twin), _known_names(twin, declared)
        engine = None if usual else engine_reader(twin)
        joints = engine.names(twin) if engine else []
        wanted = references(safe, {*known, *joints})
        numbers = numbers_within(original(twin)) if wanted else {}
        named = [path for text in wanted if (path := resolve(text, original(twin), numbers))]
        named = [path for path in dict.fromkeys(named) if path not in usual]
        if engine:
            own = declared or declare(joints)
            others = variables_at(named, twin, [variable.name for variable in own])
            return FoundState((ENGINE, *named), (*own, *others), complete=False)
        if usual and not named:
            return FoundState(None, declared)
        paths, complete, spare = [*usual, *named], False, dict[str, bool]()
        with contextlib.suppress(Exception):  # An environment that cannot step has only those.
            actions = example_actions(twin.action_space, picked)
            search = _Search(twin, actions, safe)
            if declared and not usual and not named:
                return FoundState(
                    search.fitting([variable.name for variable in declared]), declared
                )
            paths, complete = search.state(paths)
            spare = search.spare([path for path in paths if path not in (*usual, *named)])
        reset(twin, 0)
    clocks = [path for path, counts in spare.items() if counts]
    if not usual:
        named_as = declared or _named(paths, twin, safe, was_found=True)
        places = None if declared else _places(spare, paths, twin)
        return FoundState(tuple(paths) or None, named_as, complete, places, clocks)
    rest = [path for path in paths if path not in usual]
    first = declared or [Variable(f"s{i}") for i in range(np.size(value_at(usual[0], twin)))]
    variables = *first, *variables_at(rest, twin, [variable.name for variable in first])
    places = _places(spare, [*usual, *rest], twin)
    return FoundState((*usual, *rest), variables, complete, places, clocks)


def _places(wanted: Collection[str], paths: Sequence[str], twin: Any) -> dict[str, range]:
    ends = np.cumsum([0, *(np.size(value_at(path, twin)) for path in paths)]).tolist()
    return {path: range(*ends[i : i + 2]) for i, path in enumerate(paths) if path in wanted}


def _usual_state(twin: Any) -> list[str]:
    """``state`` or ``s``, unless it is a record, such as a dict, whose fields hold the numbers."""
    name = state_attribute(twin)
    try:
        return [name] if name and np.array(getattr(twin, name), np.float64).size else []
    except (TypeError, ValueError):
        return []


def _known_names(twin: Any, declared: Sequence[Variable] | None) -> set[str]:
    names = {name for variable in declared or () for name in (variable.name, *variable.labels)}
    actions = getattr(twin, "action_names", ())
    return names | {*map(str, actions if isinstance(actions, list | tuple) else ())}


def _named(
    paths: Sequence[str], twin: Any, safe: object, was_found: bool = False
) -> list[Variable] | None:
    """The author's names; or None where the rule may use ``s0``, ``s1``, ... for a few numbers."""
    try:
        values = [value_at(path, twin) for path in paths]
    except Exception:  # Reading the state reports it.
        return None
    if not paths or not all(map(is_numbers, values)) or paths in (["state"], ["s"]):
        return None
    variables = variables_at(paths, twin)
    used = [text for text in references(safe, ()) if not re.fullmatch("s[0-9]*", text)]
    is_plain = all(path.count(".") < 2 and "[" not in path for path in paths)
    last_words = [path.rpartition(".")[2].lstrip("_") for path in paths]
    if was_found and last_words == [variable.name for variable in variables]:
        return [Variable(name) for name in last_words] if not used else variables
    return variables if used or not is_plain or len(variables) > _NUMBERED_UP_TO else None


class _Search:
    """Plays random episodes of a private copy, and then mixes the values that it met."""

    def __init__(self, twin: Any, actions: Sequence[Any], safe: object) -> None:
        self._twin, self._actions, self._rule = twin, actions, safe if isinstance(safe, str) else ""
        self._endings: list[Values] = []
        self._runs = [list(self._episode(seed)) for seed in range(_EPISODES)]
        self._play_to_the_end()
        self._moments = [values for run in self._runs for values, _ in run]
        seen = [*self._moments, *self._endings]  # A dict or a list may change as an episode ends.
        self._rows = {
            path: np.array([as_state(values[path]) for values in self._moments])
            for path, first in self._moments[0].items()
            if all(path in own and np.shape(own[path]) == np.shape(first) for own in seen)
        }

    def fitting(self, names: Sequence[str]) -> tuple[str, ...] | None:
        """The paths of a state that has variables of these names, if one is found."""
        if all(name in self._rows and self._rows[name].shape[1] == 1 for name in names):
            return tuple(names)
        words = set(re.findall(r"\w+", self._rule))
        named = [p for p in self._varying() if p.rpartition(".")[2].lstrip("_") in words]
        paths, complete = self.state(named)
        near = [path for path in paths if path.count(".") < 2 and "[" not in path]
        for own in (paths, near) if complete else ():
            if sum(self._rows[path].shape[1] for path in own) == len(names):
                return tuple(own)
        return None

    def state(self, named: Sequence[str]) -> tuple[list[str], bool]:
        """The ``named`` paths with all that bears on them, and whether that is the whole state."""
        varying, found = self._varying(), list(named)
        effects = self._effects(varying) if len(varying) <= _MOST_TRIED else None
        for _ in varying if effects else ():
            wanted = {*found, _OUTPUT, _JUDGED}
            for path, own in (effects or {}).items():
                idle = self._is_clock(path) and own <= {path, _OUTPUT}
                found += [path] * bool(path not in found and own & wanted and not idle)
        if effects is None:
            found += [path for path in varying if path not in found]
        sizes = np.cumsum([np.size(value_at(path, self._twin)) for path in found])
        kept = found[: max(len(named), int(sizes.searchsorted(MOST_NUMBERS, "right")))]
        complete = effects is not None and kept == found and all(map(self._is_settable, named))
        seen = np.array([observation for run in self._runs for _, observation in run])

        def place(path: str) -> tuple[int, int]:
            if path not in self._rows:
                return seen.shape[1], len(self._rows)
            return _column(self._rows[path][:, 0], seen), list(self._rows).index(path)

        return sorted(kept, key=place), complete

    def spare(self, paths: Sequence[str]) -> dict[str, bool]:
        """Those of the paths that hold a clock or a parameter, each with whether it is a clock."""
        starts = np.cumsum([len(run) for run in self._runs])[:-1]
        runs = {path: np.split(self._rows[path], starts) for path in self._varying()}
        return {path: is_clock(runs[path]) for path in dispensable(runs, paths)}

    def _varying(self) -> list[str]:
        return [path for path, own in self._rows.items() if (own != own[0]).any()]

    def _is_settable(self, path: str) -> bool:
        try:
            assign(path, self._twin, value_at(path, self._twin))
        except Exception:
            return False
        return True

    def _episode(self, seed: int) -> Iterator[Moment]:
        for moment in episode(self._twin, self._actions, seed, _STEPS - 1):
            numbers = copy.deepcopy(numbers_within(original(self._twin)))
            if moment.ended:
                self._endings.append(numbers)
            else:
                yield numbers, _flat(moment.observation)

    def _play_to_the_end(self) -> None:
        with contextlib.suppress(Exception):  # It may count on a time limit that it lacks here.
            steps = 0 if self._endings else _STEPS_TO_AN_END
            if any(moment.ended for moment in episode(self._twin, self._actions, 0, steps)):
                self._endings.append(copy.deepcopy(numbers_within(original(self._twin))))

    def _effects(self, paths: list[str]) -> dict[str, set[str]] | None:
        """For each path, those that it bears on within a step.

        None if the same values mostly give another observation: then the state is kept elsewhere.
        """
        self._twin.reset(seed=0)
        rng, own = np.random.default_rng(0), generators.find_generators(self._twin)

        def result(values: Values, trial: int) -> Values:
            for path in paths:
                assign(path, self._twin, copy.deepcopy(values[path]))
            generators.reseed(own, [trial])
            step = self._twin.step(copy.copy(self._actions[trial % n_actions]))
            after = {path: as_state(value_at(path, self._twin)) for path in paths}
            after[_OUTPUT], after[_JUDGED] = _flat(step[0]), self._judged(step)
            if step[2]:  # An environment may warn of a step after its end.
                self._twin.reset()  # A seed would replace the generator that `own` holds.
            return after

        effects: dict[str, set[str]] = {path: set() for path in paths}
        repeated, n_actions = 0, len(self._actions)
        for trial in range(_TRIALS):
            one, other = (self._moments[i] for i in rng.integers(len(self._moments), size=2))
            with contextlib.suppress(Exception):  # Something may refuse to be set.
                usual = result(one, trial)
                for path in paths:
                    with contextlib.suppress(Exception):  # The mix may be no state at all.
                        mixed = result(one | {path: other[path]}, trial)
                        differing = (k for k in usual if not np.array_equal(usual[k], mixed[k]))
                        effects[path].update(differing)
                again = result(one, trial)
                repeated += all(np.array_equal(usual[k], again[k]) for k in (_OUTPUT, _JUDGED))
        return effects if 2 * repeated > _TRIALS else None

    def _judged(self, result: Sequence[Any]) -> Floats:
        """What the rule reads of a step."""
        _, reward, terminated, _, info = result
        read = [terminated] * ("terminated" in self._rule) + [reward] * ("reward" in self._rule)
        read += [x for key, x in (info or {}).items() if "info" in self._rule and key in self._rule]
        return _flat(read)

    def _is_clock(self, path: str) -> bool:
        rows = [np.array([as_state(values[path]) for values, _ in run]) for run in self._runs]
        strides = np.concatenate([np.diff(own, axis=0) for own in rows])
        return bool(strides.size and strides[0].all() and np.allclose(strides, strides[0]))


def _flat(value: Any) -> Floats:
    """The numbers in an observation, however it is nested."""
    if isinstance(value, dict | tuple | list):
        parts = value.values() if isinstance(value, dict) else value
        return np.concatenate([np.empty(0), *map(_flat, parts)])
    return as_state(value) if np.asarray(value).dtype.kind in "biuf" else np.empty(0)


def _column(values: Floats, observations: Floats) -> int:
    """Where in the observation a number is shown, or else the place after its end."""
    shown = np.isclose(observations, values[:, None], rtol=1e-5, atol=1e-7).all(axis=0)
    return int(shown.argmax()) if shown.any() else shown.size
