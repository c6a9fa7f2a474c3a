"""The Python code around MuJoCo's step, as an environment that can be traced.

The engine is left out. What it would compute is given beforehand, as more variables of the state.
"""

import copy
import functools
import operator
from collections.abc import Sequence
from types import SimpleNamespace
from typing import Any, NamedTuple

import gymnasium as gym
import mujoco
import numpy as np
from gymnasium.envs.mujoco.mujoco_env import MujocoEnv

from shieldgym.adapters.private_copy import private_copy
from shieldgym.arrays import Floats
from shieldgym.tracing.programs.program import NotTraceable

STATE_FIELDS = ("qpos", "qvel", "act")
_SAMPLES, _RUN = 40, 8
_CALLBACKS = ("control", "passive", "contactfilter", "sensor", "act_dyn", "act_gain", "act_bias")


class Survey(NamedTuple):
    """What some real steps showed."""

    fields: list[str]
    """The arrays of the engine's data that the step reads, but for ``ctrl``. The state is first."""
    model_reads: list[str]
    frames: int
    samples: list[tuple[Floats, Floats, Floats]]
    """The fields before a step and after it, and its action."""


class _Noting:
    """Stands for a model or its data, and notes the paths to the numbers that are read."""

    def __init__(self, real: Any, paths: dict[str, None], prefix: str = "") -> None:
        vars(self).update(_real=real, _paths=paths, _prefix=prefix)

    def __getattr__(self, name: str) -> Any:
        value = getattr(self._real, name)
        if name == "opt":
            return _Noting(value, self._paths, "opt.")
        if name == "body" and isinstance(self._real, mujoco.MjData):
            return lambda body: SimpleNamespace(xpos=self.xpos[value(body).id])
        if not isinstance(value, np.ndarray | int | float):
            raise NotTraceable(f"it uses MuJoCo's {name}")
        self._paths[self._prefix + name] = None
        return value

    def __setattr__(self, name: str, value: Any) -> None:
        raise NotTraceable(f"it sets MuJoCo's {name}")


def survey(core: Any, actions: Sequence[Any]) -> Survey:
    """Step a copy. It raises `NotTraceable` unless Gymnasium's own method steps the engine."""
    method = getattr(core._step_mujoco_simulation, "__func__", None) if is_mujoco(core) else None
    if method is not MujocoEnv._step_mujoco_simulation:
        raise NotTraceable("it does not step its engine through Gymnasium's MujocoEnv")
    if any(getattr(mujoco, f"get_mjcb_{name}")() for name in _CALLBACKS) or core.model.nplugin:
        raise NotTraceable("MuJoCo has a callback or a plugin")
    twin: Any = private_copy(core)
    model, data, calls = twin.model, twin.data, set[int]()
    fields: dict[str, None] = dict.fromkeys(STATE_FIELDS)
    model_reads: dict[str, None] = {}
    real = SimpleNamespace(model=model, data=data)

    def engine(ctrl: Any, n_frames: int) -> None:
        calls.add(n_frames)
        type(twin)._step_mujoco_simulation(real, ctrl, n_frames)

    steps = []
    for count in range(_SAMPLES):
        if count % _RUN == 0:
            vars(twin).update(vars(real))
            twin.reset(seed=count)
        twin.model, twin.data = _Noting(model, model_reads), _Noting(data, fields)
        twin._step_mujoco_simulation = engine
        before, action = copy.copy(data), actions[count % len(actions)]
        try:
            twin.step(action.copy())
        except Exception as error:
            raise NotTraceable(f"it needs the engine itself ({type(error).__name__})") from error
        del twin._step_mujoco_simulation
        steps.append((before, copy.copy(data), np.array(action, np.float64)))
    names = [name for name in fields if name != "ctrl" and np.size(getattr(data, name))]
    if len(calls) != 1 or any(getattr(getattr(data, x), "dtype", None) != "f8" for x in names):
        raise NotTraceable("it reads MuJoCo's time or whole numbers, or takes uneven steps")
    # Outside MuJoCo's own bindings, running out of this memory would end the process.
    if data.maxuse_arena > data.narena // 8:
        raise NotTraceable("MuJoCo has little memory to spare")

    def flat(own: Any) -> Floats:
        return np.concatenate([getattr(own, name).ravel() for name in names])

    samples = [(flat(before), flat(after), action) for before, after, action in steps]
    return Survey(names, [*model_reads], calls.pop(), samples)


def is_mujoco(core: Any) -> bool:
    return isinstance(core, MujocoEnv) and isinstance(getattr(core, "data", None), mujoco.MjData)


class _Data:
    """The arrays of MuJoCo's data that a step reads, and a stand-in for the step of the engine."""

    qpos: Floats
    qvel: Floats
    xpos: Floats
    ctrl: Floats

    def __init__(self, core: Any, found: Survey) -> None:
        self.names, self.bodies = found.fields, {}
        for name in (*found.fields, "ctrl"):
            setattr(self, name, getattr(core.data, name).copy())
        for index in range(core.model.nbody):
            self.bodies[index] = self.bodies[core.model.body(index).name] = index
        self.coming, self.frames = found.samples[0][1].copy(), 0.0

    def body(self, name: Any) -> Any:
        return _Body(self.xpos[self.bodies[name]])

    def state_vector(self) -> Any:
        return np.concatenate([self.qpos, self.qvel])

    def advance(self, ctrl: Any, n_frames: int) -> None:
        """The fields change places with `coming`, which so shows whether anything wrote to them."""
        self.ctrl[:] = ctrl
        self.frames = 1000 * self.frames + n_frames
        self.swap()

    def swap(self) -> None:
        arrays, start = [getattr(self, name) for name in self.names], 0
        earlier = np.concatenate([array.ravel() for array in arrays])
        for array in arrays:
            array[:] = self.coming[start : start + array.size].reshape(array.shape)
            start += array.size
        self.coming = earlier


class _Body(NamedTuple):
    xpos: Any


class AroundMujoco(gym.Env[Any, Any]):
    """Its state is at `paths`: the fields, ``ctrl``, the coming fields, the action, and the frames.

    A step leaves the coming fields in place of the fields, and the other way round.
    """

    def __init__(self, core: Any, found: Survey, dtype: Any) -> None:
        self.inner = object.__new__(type(core))
        data, model = _Data(core, found), SimpleNamespace(opt=SimpleNamespace())
        for path in found.model_reads:
            holder = model.opt if path.startswith("opt.") else model
            setattr(
                holder, path.rpartition(".")[2], copy.copy(operator.attrgetter(path)(core.model))
            )
        own = {"model": model, "data": data, "mujoco_renderer": None}
        vars(self.inner).update(vars(private_copy(core)) | own)
        self.inner._step_mujoco_simulation = data.advance
        if getattr(core.state_vector, "__func__", None) is MujocoEnv.state_vector:
            self.inner.state_vector = data.state_vector  # The tracer cannot join two `flat`.
        self.observation_space, self.action_space = core.observation_space, gym.spaces.Discrete(1)
        self.dtype, self.command = np.dtype(dtype).type, found.samples[0][2].copy()
        self._sample = functools.partial(_sample, found.samples)

    @property
    def paths(self) -> tuple[str, ...]:
        names = (*self.inner.data.names, "ctrl", "coming")
        return *(f"inner.data.{name}" for name in names), "command", "inner.data.frames"

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, dict[str, Any]]:
        super().reset(seed=seed)
        data = self.inner.data
        data.coming, after, self.command = self._sample(self.np_random)
        data.swap()
        data.coming = after
        return np.zeros(self.observation_space.shape or ()), {}

    def step(self, action: Any) -> Any:
        self.inner.data.frames = 0.0
        return self.inner.step(self.command.astype(self.dtype))


def _sample(samples: Sequence[Sequence[Floats]], rng: np.random.Generator) -> list[Floats]:
    return [part.copy() for part in samples[int(rng.integers(len(samples)))]]
