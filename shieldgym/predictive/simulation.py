"""A twin of the environment under the rule: where every plan and every trial is played."""

import contextlib
import copy
import enum
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from shieldgym.adapters import generators
from shieldgym.adapters.layers import Env
from shieldgym.adapters.safety import Safety
from shieldgym.adapters.snapshots.twin import Snapshot, Twin
from shieldgym.adapters.state import StateSource, as_state, state_reader
from shieldgym.arrays import Floats
from shieldgym.errors import ShieldGymError
from shieldgym.predictive.controls import Controls
from shieldgym.predictive.step_judge import StepJudge
from shieldgym.shields.spec import ShieldSpec
from shieldgym.spec.rules.info import info_number


class Verdict(enum.Enum):
    """What a step came to."""

    GOES_ON = enum.auto()
    BROKEN = enum.auto()
    ENDED = enum.auto()
    """It kept the rule, and was the episode's last."""


GOES_ON, BROKEN, ENDED = Verdict


class Play(NamedTuple):
    """What came of playing a plan once."""

    passed: bool
    verdict: Verdict
    """That of its last step."""
    actions: list[Any]
    states: list[Floats]


class Live:
    """A user's environment, as long as it stays at one moment. It is saved only if need be."""

    def __init__(self, env: Env, steps_left: int | None) -> None:
        self.env, self.core, self.steps_left = env, env.unwrapped, steps_left
        self.snapshot: Snapshot | None = None


class Moment(NamedTuple):
    """A point in an episode, from which a `Simulation` can go on."""

    snapshot: Snapshot | Live
    state: Floats
    memory: Floats
    """The rule's, as `Safety.judge` keeps it."""
    observation: Any = None

    @property
    def live(self) -> Live | None:
        return self.snapshot if isinstance(self.snapshot, Live) else None


class FastPlayer(Protocol):
    """Plays a plan without the twin's `step`, or gives None. `compiled.player` has one."""

    def play(
        self,
        moment: Moment,
        first: Sequence[Any],
        backups: Any,
        terminal: Any,
        horizon: int,
        hopeless: float | None = None,
    ) -> Play | None: ...


class Simulation:
    """Steps a twin of ``env``, and judges each step. ``env`` itself is only read.

    With ``observing``, `observation` is what the agent would see through ``env``'s wrappers.
    """

    def __init__(
        self, env: Env, spec: ShieldSpec, safety: Safety, source: StateSource, observing: bool
    ) -> None:
        self.twin, self.spec, self.source = Twin(env, observing), spec, source
        self.controls = Controls(spec.actions, env.action_space)
        self.step_judge = StepJudge(safety, spec.names)
        self.player: FastPlayer | None = None
        self.steps = 0
        """How many it has played. Budgets count these."""
        self.state, self.memory = np.empty(0), safety.start_memory()
        self.observation: Any = None
        self._measures: list[list[float]] | None = None
        self._read: Callable[[Any], Any] | None = None
        self._is_safe, self._is_bare = True, self.twin.is_bare
        if not self._is_bare:
            self.twin.on_step = self._judge

    @contextlib.contextmanager
    def seeded(self, key: Sequence[int], shared: Sequence[Any]) -> Iterator[None]:
        """Seed the twin; and for this block only, the generators that it shares with others."""
        self.twin.seed(key)
        with generators.seeded(shared, [*key, 1]), np.errstate(all="ignore"):
            yield

    @contextlib.contextmanager
    def measuring(self) -> Iterator[list[list[float]]]:
        """A list that gets the `StepJudge.measured` numbers of each step within the block."""
        self._measures = []
        try:
            yield self._measures
        finally:
            self._measures = None

    def read(self, core: Any) -> Floats:
        """The true state of an unwrapped environment."""
        if self._read is None:
            self._read = state_reader(core, self.source)
        return as_state(self._read(core))

    def start(self) -> Moment:
        """Begin a new episode."""
        self.observation = self.twin.reset()
        self.state, self.memory = self.read(self.twin.core), self.step_judge.safety.start_memory()
        self.go(moment := self.here())
        return moment

    def here(self) -> Moment:
        """Where the twin is now."""
        return Moment(self.twin.save(), self.state, self.memory, copy.copy(self.observation))

    def moment_of(self, env: Env, memory: Floats, observation: Any = None) -> Moment:
        """Where a live environment is now."""
        return Moment(self.twin.save(env), self.read(env.unwrapped), memory, observation)

    def go(self, moment: Moment) -> None:
        """Take the twin to a moment."""
        if isinstance(saved := moment.snapshot, Live):
            saved.snapshot = saved.snapshot or self.twin.save(saved.env)
            saved = saved.snapshot
        self.twin.restore(saved)
        _, self.state, self.memory, self.observation = moment

    def step(self, action: Any) -> Verdict:
        """Play one action. A step that raises counts as breaking the rule."""
        self.steps += 1
        self._is_safe = True
        try:
            result = self.twin.env.step(action.copy() if type(action) is np.ndarray else action)
        except ShieldGymError:
            raise
        except Exception:
            return BROKEN
        if self._is_bare:
            self._judge(action, result)
        self.observation = result[0]
        if not self._is_safe:
            return BROKEN
        return ENDED if result[2] or result[3] else GOES_ON

    def _judge(self, action: Any, result: tuple[Any, ...]) -> None:
        before, step_judge = self.state, self.step_judge
        self.state = after = self.read(self.twin.core)
        if self._measures is not None:
            on_info = (info_number(name, result[4]) for name in step_judge.safety.info_names)
            self._measures.append([*after.tolist(), *on_info])
        column = self.controls.column(action) if step_judge.remembers else 0
        is_safe, self.memory = step_judge.judge(self.memory, before, column, after, result)
        if not is_safe:
            self._is_safe = False
