"""Saves and restores MuJoCo's model and data.

The data is saved as its full integration state, which includes the solver's warm start. The
positions and forces that were last computed from it are saved too: they lag the state by one step
of the engine, and some environments read them before they step.
"""

import copy
from dataclasses import dataclass
from typing import Any

import mujoco
import numpy as np

from shieldgym.adapters.snapshots.copier import Copier, Saved, by_its_own_way
from shieldgym.arrays import Floats

_STATE = int(mujoco.mjtState.mjSTATE_INTEGRATION)
_COMPUTED: tuple[str, ...] = (
    "xpos",
    "xquat",
    "xmat",
    "xipos",
    "geom_xpos",
    "site_xpos",
    "site_xmat",
    "subtree_com",
)
_COMPUTED += ("cvel", "cfrc_ext", "qacc", "qfrc_actuator", "qfrc_constraint", "sensordata")
_PHYSICS = ("body", "jnt", "dof", "geom", "site", "actuator", "tendon", "eq", "pair", "qpos")
"""The model's arrays that start so may be changed while it runs, as by domain randomisation."""
_SWITCHES = ("geom_contype", "geom_conaffinity", "geom_condim", "jnt_limited")
_OPTIONS: tuple[str, ...] = (
    "timestep",
    "density",
    "viscosity",
    "impratio",
    "tolerance",
    "iterations",
    "solver",
)
_OPTIONS += ("integrator", "cone", "disableflags", "enableflags")
_MOST_VIEWS = 16


def save(copier: Copier, value: Any) -> Any:
    """Anything of MuJoCo's, as a snapshot holds it."""
    if isinstance(value, mujoco.MjModel):
        slot = copier.slot("MjModel")
        views = _views(copier, value)
        if slot not in copier.own or copier.own[slot].nbuffer != value.nbuffer:
            copier.own[slot] = copy.copy(value)
        return _Model(copier.own[slot], _physics(value, views))
    if isinstance(value, mujoco.MjData):
        state = np.empty(mujoco.mj_stateSize(value.model, _STATE))
        mujoco.mj_getState(value.model, value, state, _STATE)
        computed = [view.copy() for view in _views(copier, value)]
        return _Data(copier.slot("MjData"), copier(value.model), state, computed)
    return by_its_own_way(copier, value)


@dataclass
class _Model(Saved):
    model: Any
    """The twin's own."""
    physics: tuple[bytes, tuple[Any, ...]]

    def restore(self, copier: Copier) -> Any:
        views = _views(copier, self.model)
        if _physics(self.model, views) != self.physics:
            (numbers, options), start = self.physics, 0
            for view in views:
                view[:] = np.frombuffer(numbers, view.dtype, view.size, start)
                start += view.nbytes
            for name, option in zip(_OPTIONS, options, strict=True):
                setattr(self.model.opt, name, option)
        return self.model


@dataclass
class _Data(Saved):
    slot: tuple[str, int]
    model: _Model
    state: Floats
    computed: list[Floats]

    def restore(self, copier: Copier) -> Any:
        model, data = copier(self.model), copier.own.get(self.slot)
        if data is None or data.model is not model:
            data = copier.own[self.slot] = mujoco.MjData(model)
        mujoco.mj_setState(model, data, self.state, _STATE)
        for view, values in zip(_views(copier, data), self.computed, strict=True):
            view[:] = values
        return data

    def contents(self) -> dict[str, Any]:
        return {"state": self.state}


def _physics(model: Any, views: list[Any]) -> tuple[bytes, tuple[Any, ...]]:
    options = model.opt
    return b"".join(views), tuple([getattr(options, name) for name in _OPTIONS])


def _views(copier: Copier, owner: Any) -> list[Any]:
    """The arrays to save of a model or its data. Looking them up is slow, so they are kept."""
    known = copier.own.setdefault("MuJoCo's arrays", {})
    if id(owner) not in known:
        if isinstance(owner, mujoco.MjData):
            arrays = [getattr(owner, name) for name in _COMPUTED]
        else:
            named = [getattr(owner, name) for name in dir(owner) if name.startswith(_PHYSICS)]
            arrays = [x for x in named if isinstance(x, np.ndarray) and x.dtype == np.float64]
            arrays += [getattr(owner, name) for name in _SWITCHES]
            arrays += [owner.hfield_data, owner.opt.gravity, owner.opt.wind]
        if len(known) >= _MOST_VIEWS:
            known.clear()
        known[id(owner)] = owner, [array.reshape(-1) for array in arrays if array.size]
    views: list[Any] = known[id(owner)][1]
    return views
