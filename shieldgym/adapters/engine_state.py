"""The true state of an environment that keeps it in a physics engine: its joints' coordinates."""

import re
import sys
from dataclasses import dataclass
from typing import Any

import numpy as np

from shieldgym.adapters.foreign import original
from shieldgym.arrays import Floats

_POSITIONS = (("_x", "_y", "_z", "_qw", "_qx", "_qy", "_qz"), ("_qw", "_qx", "_qy", "_qz"))
_VELOCITIES = (("_vx", "_vy", "_vz", "_wx", "_wy", "_wz"), ("_wx", "_wy", "_wz"))
"""The endings of the names of MuJoCo's free joint and ball joint, which are its types 0 and 1."""


ENGINE = "@engine"
"""As the first of the paths to a state, it stands for the engine's. No attribute has this name."""


def engine_reader(core: Any) -> "_MujocoReader | _Box2dReader | None":
    """A function of an unwrapped environment that has been reset, if MuJoCo or Box2D runs it."""
    attributes = getattr(original(core), "__dict__", {})
    if (mujoco := sys.modules.get("mujoco")) is not None:
        for name, value in attributes.items():
            if isinstance(value, mujoco.MjData):
                return _MujocoReader(name)
    box2d = sys.modules.get("Box2D")
    if box2d is not None and any(isinstance(x, box2d.b2World) for x in attributes.values()):
        return _box2d_reader(box2d, attributes)
    return None


@dataclass(frozen=True)
class _MujocoReader:
    attribute: str

    def __call__(self, core: Any) -> Floats:
        data = getattr(core, self.attribute)
        return np.concatenate((data.qpos, data.qvel, data.act))

    def names(self, core: Any) -> list[str]:
        return _distinct(_joint_names(getattr(core, self.attribute).model))


def _joint_names(model: Any) -> list[str]:
    """``thigh`` for a position and ``thigh_vel`` for its velocity, in MuJoCo's order."""
    joints = [(model.joint(i).name or f"joint{i}", model.jnt_type[i]) for i in range(model.njnt)]
    names = [n + end for n, kind in joints for end in (_POSITIONS[kind] if kind < 2 else [""])]
    names += [
        n + end for n, kind in joints for end in (_VELOCITIES[kind] if kind < 2 else ["_vel"])
    ]
    return names + [f"activation{i}" for i in range(model.na)]


def _distinct(names: list[str]) -> list[str]:
    words = [re.sub(r"\W|^(?=\d)", "_", name, flags=re.ASCII) for name in names]
    return [word if words.count(word) == 1 else f"{word}_{i}" for i, word in enumerate(words)]


@dataclass(frozen=True)
class _Box2dReader:
    places: tuple[tuple[str, int | None, tuple[str, int | None] | None], ...]
    """For each body: its attribute, its index if that is a list, and the same of its parent."""

    def __call__(self, core: Any) -> Floats:
        values: list[float] = []
        for name, index, parent in self.places:
            body = _body(core, name, index)
            if parent is None:
                values += (*body.position.tuple, body.angle)
                values += (*body.linearVelocity.tuple, body.angularVelocity)
            else:
                base = _body(core, *parent)
                values += body.angle - base.angle, body.angularVelocity - base.angularVelocity
        return np.array(values)

    def names(self, core: Any) -> list[str]:
        names = []
        for name, index, parent in self.places:
            parts = ("angle", "spin") if parent else ("x", "y", "angle", "vx", "vy", "spin")
            names += [f"{name.lstrip('_')}{'' if index is None else index}_{x}" for x in parts]
        return _distinct(names)


def _body(core: Any, name: str, index: int | None) -> Any:
    return getattr(core, name) if index is None else getattr(core, name)[index]


def _box2d_reader(box2d: Any, attributes: dict[str, Any]) -> _Box2dReader | None:
    """The moving bodies that the environment names. One on a hinge has only the hinge's angle.

    A list's bodies count only if they have joints, which leaves out particles that come and go.
    """
    places: dict[tuple[str, int | None], Any] = {}
    for name, value in sorted(attributes.items(), key=lambda pair: isinstance(pair[1], list)):
        listed = isinstance(value, list)
        for index, body in enumerate(value) if listed else [(None, value)]:
            moves = isinstance(body, box2d.b2Body) and body.type != box2d.b2_staticBody
            if moves and body not in places.values() and (body.joints or not listed):
                places[name, index] = body
    rows = []
    for (name, index), body in places.items():
        hinges = [e.joint for e in body.joints if isinstance(e.joint, box2d.b2RevoluteJoint)]
        bases = [hinge.bodyA for hinge in hinges if hinge.bodyB == body]
        parent = next((place for place, other in places.items() if other in bases), None)
        rows.append((name, index, parent))
    return _Box2dReader(tuple(rows)) if rows else None
