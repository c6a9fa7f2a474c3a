"""The base class of compiled models: one pure step function gives everything else."""

import math
import sys
from collections.abc import Mapping, Sequence
from functools import cached_property
from numbers import Real
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from shieldgym.arrays import Floats, Ints
from shieldgym.errors import ShieldGymError, quoted, require_choice, unknown
from shieldgym.models.noise import Noise, draw
from shieldgym.models.preset import Preset
from shieldgym.models.steps import Steps
from shieldgym.models.vector import ModelVectorEnv
from shieldgym.spec.expression import Expression
from shieldgym.spec.parser import parse_condition
from shieldgym.spec.rules.automaton import split_rule
from shieldgym.spec.rules.parser import parse_rule
from shieldgym.spec.transform import Transform
from shieldgym.spec.variables import Variable, declare

if TYPE_CHECKING:
    from shieldgym.models.canvas import Canvas
    from shieldgym.models.step_loops import Kernels

MAX_NOISE_VARIABLES = 32


class _NoConstants(NamedTuple):
    pass


class CompiledModel(gym.Env[Any, Any]):
    """A Gymnasium environment defined by a pure function that numba compiles.

    A subclass sets ``variables``, ``action_names`` and ``safe``, and defines `dynamics` and
    `start`. ``step``, `simulate_from`, the vector environment, synthesis and certification all
    run that one function. Keyword arguments override the fields of ``Constants``.

    The reward is minus the cost. An unsafe state ends the episode, sets ``info["unsafe"]`` and
    takes ``unsafe_penalty`` off the reward. Conditions are expressions over the variables and
    the constants.
    """

    metadata: dict[str, Any] = {"render_modes": ["rgb_array", "human"], "render_fps": 10}  # noqa: RUF012

    variables: Sequence[Variable]
    action_names: Sequence[str]
    Constants: ClassVar[Any] = _NoConstants
    """A `NamedTuple` of numbers, or tuples of numbers, with defaults."""
    safe: str
    """What must always hold. The model judges the state, and leaves the past to a shield."""
    goal: str | None = None
    """Where an episode ends well. A safe goal is absorbing."""
    domain: str | None = None
    """A condition that every real state meets. Synthesis skips the samples that fail it."""
    futile: ClassVar[Mapping[str, str]] = {}
    """For each action, a condition under which a cheaper action has exactly the same effect."""
    presets: ClassVar[Mapping[str, Preset]] = {}
    """Settings for synthesis, by name. ``"default"`` is used unless another is asked for."""
    transforms: ClassVar[Mapping[str, Transform]] = {}
    max_time: float = math.inf
    """An episode is truncated once the steps' durations add up to this."""

    def __init__(
        self, render_mode: str | None = None, unsafe_penalty: float = 0.0, **constants: Any
    ) -> None:
        for needed in ("variables", "action_names", "safe"):
            if not hasattr(self, needed):
                raise ShieldGymError(f"{type(self).__name__} must set `{needed}`.")
        if render_mode is not None:
            require_choice("render mode", render_mode, self.metadata["render_modes"])
        self.render_mode = render_mode
        self.unsafe_penalty = _like(0.0, unsafe_penalty, "unsafe_penalty")
        self.constants = self._bind(constants)
        self.variables = declare(self.variables)
        self.disturbances: Sequence[Noise] = tuple(self.noise())
        if len(self.disturbances) > MAX_NOISE_VARIABLES:
            raise ShieldGymError(
                f"{type(self).__name__} has {len(self.disturbances)} noise variables, and the "
                f"limit is {MAX_NOISE_VARIABLES}. Merge some, or drop some."
            )
        self.safe_condition = self._safe_states()
        self.goal_condition = None if self.goal is None else self.condition(self.goal)
        self.action_space = gym.spaces.Discrete(len(self.action_names))
        limit = np.finfo(np.float32).max
        self.observation_space = gym.spaces.Box(-limit, limit, (len(self.variables),), np.float32)
        self.state: Floats = self.starts(np.random.default_rng(0), 1)[0]
        self._kernels: Kernels | None = None
        self.time = 0.0
        self.last_action: int | None = None

    @staticmethod
    def dynamics(state: Any, action: int, noise: Any, c: Any) -> tuple[float, ...]:
        """Compute the next state, as a tuple, from the state, an action's index, noise and
        constants.

        It draws nothing itself. Read ``noise[i]`` only in the branch that needs it: synthesis
        then sweeps that noise only there.
        """
        raise NotImplementedError

    @staticmethod
    def cost(state: Any, action: int, successor: Any, c: Any) -> float:
        """The cost of a step. It is compiled too."""
        return 0.0

    def noise(self) -> Sequence[Noise]:
        """The entries of the noise that `dynamics` receives."""
        return ()

    def start(self, rng: np.random.Generator) -> Sequence[float]:
        """Draw a start state."""
        raise ShieldGymError(f"{type(self).__name__} must define `start`.")

    def duration(self, noise: Floats) -> Floats | float:
        """How long steps with ``(m, N)`` noise take, for ``max_time`` and for plots."""
        return 1.0

    def draw(self, canvas: "Canvas") -> None:
        """Draw ``self.state`` for `render`. Unless overridden, it is a gauge for each variable."""
        canvas.gauges(self.variables, self.state.tolist())

    def condition(self, text: str) -> Expression:
        """Parse a condition over this model's variables and constants."""
        return parse_condition(text, self.variables, self.constants._asdict())

    def starts(self, rng: np.random.Generator, count: int) -> Floats:
        """Draw ``(count, k)`` start states."""
        states = [self._as_state(self.start(rng)) for _ in range(count)]
        return np.reshape(states, (count, len(self.variables)))

    def play(self, states: Floats, actions: Ints, noise: Floats) -> Steps:
        """Step ``(N, k)`` states with ``(N,)`` actions and ``(m, N)`` noise. It changes nothing."""
        before = np.array(states.T, dtype=np.float64, order="C")
        after, costs = np.empty_like(before), np.empty(len(states))
        chosen = np.array(actions, dtype=np.int64)
        noise = np.require(noise, np.float64, ["C", "W"])
        shapes = (len(self.variables), len(costs)), (len(self.disturbances), len(costs))
        if (before.shape, noise.shape) != shapes or chosen.shape != costs.shape:
            raise ShieldGymError(
                f"play takes (N, k) states, (N,) actions and (m, N) noise, with k={shapes[0][0]} "
                f"and m={shapes[1][0]}, but got {states.shape}, {chosen.shape} and {noise.shape}."
            )
        if chosen.size and chosen.view(np.uint64).max() >= len(self.action_names):
            raise self._bad_action(actions)
        self.kernels.play(before, chosen, noise, tuple(self.constants), after, costs)
        values = {variable.name: row for variable, row in zip(self.variables, after, strict=True)}
        unsafe = np.logical_not(self.safe_condition(values), out=np.empty(len(costs), bool))
        goal = False if self.goal_condition is None else self.goal_condition(values)
        rewards = 0.0 - costs - self.unsafe_penalty * unsafe
        return Steps(after.T.copy(), costs, rewards, unsafe, unsafe | goal, self.duration(noise))

    def simulate_from(self, state: ArrayLike, action: int) -> Floats:
        """One random successor. The running episode and its random numbers stay as they were."""
        successor: Floats = self._play_one(state, action, self._side_rng).states[0]
        return successor

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        """Start an episode; ``options={"state": ...}`` chooses where."""
        super().reset(seed=seed)
        if seed is not None:
            self._side_rng = np.random.default_rng([seed, 1])
        given = (options or {}).get("state")
        self.state = self._as_state(self.start(self.np_random) if given is None else given)
        self.time, self.last_action = 0.0, None
        return self._observe(), {}

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        steps = self._play_one(self.state, action, self.np_random)
        self.state, self.last_action = steps.states[0], int(np.ravel(action)[0])
        self.time += float(np.ravel(steps.durations)[0])
        info = {"cost": float(steps.costs[0]), "unsafe": bool(steps.unsafe[0])}
        ended, truncated = bool(steps.terminated[0]), self.time >= self.max_time
        return self._observe(), float(steps.rewards[0]), ended, truncated, info

    def render(self) -> Any:
        if self.render_mode is None:
            gym.logger.warn("There is nothing to render. Pass render_mode='rgb_array' or 'human'.")
            return None
        from shieldgym.models.canvas import Canvas

        self.draw(canvas := Canvas())
        values = {v.name: x for v, x in zip(self.variables, self.state, strict=True)}
        action = None if self.last_action is None else self.action_names[self.last_action]
        canvas.header(self.time, action, bool(self.safe_condition(values)))
        if self.render_mode == "rgb_array":
            return canvas.pixels()
        from shieldgym.models.window import show_frames

        show_frames(self, [canvas.pixels()])
        return None

    def close(self) -> None:
        if self.render_mode == "human":
            from shieldgym.models.window import close_window

            close_window(self)

    @classmethod
    def vector(
        cls, num_envs: int = 1, max_episode_steps: int | None = None, **kwargs: Any
    ) -> ModelVectorEnv:
        """The native vector form. Register it as ``vector_entry_point`` for ``gym.make_vec``."""
        mode = kwargs.pop("autoreset_mode", gym.vector.AutoresetMode.NEXT_STEP)
        return ModelVectorEnv(cls(**kwargs), num_envs, max_episode_steps, mode)

    @property
    def kernels(self) -> "Kernels":
        if self._kernels is None:
            from shieldgym.models.step_loops import kernels_for

            if self.dynamics is CompiledModel.dynamics or hasattr(self.dynamics, "__self__"):
                name = type(self).__name__
                raise ShieldGymError(f"{name} must define `dynamics` as a staticmethod.")
            self._kernels = kernels_for(self)
        return self._kernels

    @cached_property
    def _side_rng(self) -> np.random.Generator:
        return np.random.default_rng()

    def _safe_states(self) -> Expression:
        rule = parse_rule(self.safe, self.variables, self.action_names, self.constants._asdict())
        return self.condition(str(split_rule(rule)[0]) if rule.needs_monitor else self.safe)

    def _observe(self) -> Any:
        if self.render_mode == "human":
            self.render()
        return np.array(self.state, dtype=np.float32)

    def _play_one(self, state: ArrayLike, action: Any, rng: np.random.Generator) -> Steps:
        actions = np.ravel(action)
        if actions.size != 1 or actions.dtype.kind not in "iub":
            raise self._bad_action(action)
        return self.play(self._as_state(state)[None], actions, draw(self.disturbances, rng, 1))

    def _bad_action(self, action: object) -> ShieldGymError:
        names = ", ".join(f"{i} ({name})" for i, name in enumerate(self.action_names))
        return ShieldGymError(f"{quoted(action)} is not an action. The actions are {names}.")

    def _as_state(self, state: ArrayLike) -> Floats:
        values = np.array(state, dtype=np.float64, ndmin=1)
        if values.shape != (len(self.variables),):
            names = ", ".join(variable.name for variable in self.variables)
            raise ShieldGymError(f"A state is ({names}), not {quoted(state)}.")
        return values

    def _bind(self, overrides: dict[str, Any]) -> Any:
        defaults = self.Constants()._asdict()
        for name in overrides.keys() - defaults.keys():
            raise unknown(f"constant of {type(self).__name__}", name, [*defaults, "unsafe_penalty"])
        # A field declared as float stays one even if its default is written as a whole number.
        floats = _float_fields(self.Constants)
        typed = {k: float(v) if k in floats else v for k, v in defaults.items()}
        return self.Constants(*(_like(v, overrides.get(k, v), k) for k, v in typed.items()))


def _float_fields(record: type) -> set[str]:
    """The fields declared as ``float``, also where annotations are postponed, and so are text."""
    scope = getattr(sys.modules.get(record.__module__), "__dict__", {})
    hints = getattr(record, "__annotations__", {})
    written = {name: getattr(hint, "__forward_arg__", hint) for name, hint in hints.items()}
    return {
        name
        for name, hint in written.items()
        if (scope.get(hint, hint) if isinstance(hint, str) else hint) in (float, "float")
    }


def _like(default: Any, value: Any, name: str) -> Any:
    """Convert ``value`` to the default's type, so that one compiled kernel fits all constants."""
    if isinstance(default, tuple):
        if np.ndim(value) != np.ndim(default) or len(value) != len(default):
            raise ShieldGymError(f"{name} must be {len(default)} numbers, not {quoted(value)}.")
        whole = not any(isinstance(entry, float) for entry in default)
        return tuple(_like(default[0] if whole else 0.0, entry, name) for entry in value)
    if not isinstance(value, Real) or not math.isfinite(value) or type(default)(value) != value:
        kind = "a finite number" if isinstance(default, float) else "a whole number"
        raise ShieldGymError(f"{name} must be {kind}, not {quoted(value)}.")
    return type(default)(value)
