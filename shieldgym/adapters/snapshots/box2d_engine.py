"""Saves and restores a Box2D world.

A world cannot be copied. The twin builds its own with the same bodies, fixtures and joints, and
then sets the bodies' motion and the joints' motors. Box2D does not show its solver's warm start or
its timers for sleep, so a twin agrees closely, but not exactly.
"""

from dataclasses import dataclass, field
from typing import Any

import Box2D

from shieldgym.adapters.snapshots.copier import Copier, Saved
from shieldgym.errors import ShieldGymError

_WORLD = ("allowSleeping", "autoClearForces", "continuousPhysics", "subStepping", "warmStarting")
_BODY = ("type", "linearDamping", "angularDamping", "gravityScale", "fixedRotation", "bullet")
_FIXTURE = ("density", "friction", "restitution")
_FILTER = ("categoryBits", "maskBits", "groupIndex")
_ANCHORS = {"localAnchorA": "GetLocalAnchorA", "localAnchorB": "GetLocalAnchorB"}
_ANGLE, _AXIS = {"referenceAngle": "GetReferenceAngle"}, {"localAxisA": "GetLocalAxisA"}
_JOINTS: dict[str, dict[str, str]] = {
    "b2RevoluteJoint": _ANGLE,
    "b2PrismaticJoint": _ANGLE | _AXIS,
    "b2WeldJoint": _ANGLE | {"frequencyHz": "GetFrequency", "dampingRatio": "GetDampingRatio"},
    "b2WheelJoint": _AXIS
    | {"frequencyHz": "springFrequencyHz", "dampingRatio": "springDampingRatio"},
    "b2DistanceJoint": {
        "length": "length",
        "frequencyHz": "frequency",
        "dampingRatio": "dampingRatio",
    },
    "b2RopeJoint": {"maxLength": "maxLength"},
}
"""For each kind of joint, the fields of its definition and where a joint shows them."""
_MOTOR = {"motorEnabled": "motorEnabled", "motorSpeed": "motorSpeed"}
_LIMITS = {"limitEnabled": "limitEnabled", "limits": "limits"}
_SETTINGS: dict[str, dict[str, str]] = {
    "b2RevoluteJoint": _MOTOR | _LIMITS | {"maxMotorTorque": "GetMaxMotorTorque"},
    "b2PrismaticJoint": _MOTOR | _LIMITS | {"maxMotorForce": "maxMotorForce"},
    "b2WheelJoint": _MOTOR | {"maxMotorTorque": "maxMotorTorque"},
}
"""The same for what a step may change."""
_CALLBACKS: tuple[Any, ...] = (
    Box2D.b2ContactListener,
    Box2D.b2RayCastCallback,
    Box2D.b2QueryCallback,
)
_CALLBACKS += (Box2D.b2ContactFilter, Box2D.b2DestructionListener)
_HOOKS = {"contact": "contactListener", "contactfilter": "contactFilter"}
_OF_SWIG = ("this", "thisown", "_b2World__data")


def save(copier: Copier, value: Any) -> Any:
    """Anything of Box2D's, as a snapshot holds it."""
    if isinstance(value, Box2D.b2World):
        return _save_world(copier, value)
    if isinstance(value, Box2D.b2Body | Box2D.b2Joint):
        return _with_attributes(copier, value, _Part(*_place(copier, value)))
    if isinstance(value, _CALLBACKS):
        return _with_attributes(copier, value, _Callback(copier.slot("callback"), type(value)))
    if isinstance(value, Box2D.b2Vec2):
        return Box2D.b2Vec2(value.x, value.y)
    if isinstance(value, Box2D.b2Shape) or type(value).__name__.endswith("Def"):
        return value  # It only describes what a reset builds.
    raise ShieldGymError(f"Box2D's {type(value).__name__} cannot be copied")


@dataclass(eq=False)
class _Layout:
    """What a world is built of. Reading it is slow, so it is read once for each world."""

    bodies: list[tuple[dict[str, Any], list[dict[str, Any]], tuple[Any, ...]]]
    """For each body, its definition, its fixtures and its mass."""
    joints: list[tuple[str, int, int, dict[str, Any]]]


@dataclass(eq=False)
class _Built:
    """A live world, with its bodies and joints in the order in which they were made."""

    world: Any
    bodies: list[Any]
    joints: list[Any]
    layout: _Layout
    proxies: int

    def __post_init__(self) -> None:
        parts = [*self.bodies, *self.joints]
        self.places = {int(part.this): place for place, part in enumerate(parts)}
        self.moving = [body for body in self.bodies if body.type != Box2D.b2_staticBody]
        self.parts = parts

    def is_current(self) -> bool:
        """Whether no body, joint or fixture has come or gone."""
        world = self.world
        if (world.proxyCount, world.jointCount) != (self.proxies, len(self.joints)):
            return False
        return bool(world.bodies == self.bodies)


@dataclass(eq=False)
class _World(Saved):
    slot: tuple[str, int]
    layout: _Layout
    gravity: tuple[float, float]
    motions: list[tuple[Any, ...]]
    settings: list[dict[str, Any]]
    hooks: dict[str, Any] = field(default_factory=dict)
    attributes: dict[str, Any] = field(default_factory=dict)

    def restore(self, copier: Copier) -> Any:
        built = copier.own.get(self.slot)
        if built is None or built.layout is not self.layout or not built.is_current():
            built = copier.own[self.slot] = _build(self.layout)
        world = copier.copies[id(self)] = built.world
        world.contactListener, world.gravity = None, self.gravity
        for joint, settings in zip(built.joints, self.settings, strict=True):
            for name, setting in settings.items():
                setattr(joint, name, setting)
        for body, motion in zip(built.moving, self.motions, strict=True):
            x, y, angle, vx, vy, spin, awake = motion
            # This forgets the body's contacts and its time at rest. A contact that was left over
            # would never be reported as beginning.
            body.active = body.awake = False
            body.transform, body.active, body.awake = ((x, y), angle), True, awake
            body.linearVelocity, body.angularVelocity = (vx, vy), spin
        world.contactManager.FindNewContacts()
        for name, value in copier.entries(self.attributes | self.hooks).items():
            setattr(world, name, value)
        return world

    def contents(self) -> dict[str, Any]:
        return {"bodies": self.motions}


@dataclass(eq=False)
class _Part(Saved):
    """A body or a joint, with the attributes that the environment has put on it."""

    world: _World | None
    """None for one that was destroyed."""
    place: int
    attributes: dict[str, Any] = field(default_factory=dict)

    def restore(self, copier: Copier) -> Any:
        if self.world is None:
            return None
        copier(self.world)
        return _give_attributes(copier, self, copier.own[self.world.slot].parts[self.place])

    def contents(self) -> dict[str, Any]:
        return self.attributes


@dataclass(eq=False)
class _Callback(Saved):
    slot: tuple[str, int]
    kind: Any
    attributes: dict[str, Any] = field(default_factory=dict)

    def restore(self, copier: Copier) -> Any:
        key = self.slot, self.kind
        if key not in copier.own:
            own = copier.own[key] = self.kind.__new__(self.kind)
            next(base for base in _CALLBACKS if issubclass(self.kind, base)).__init__(own)
        return _give_attributes(copier, self, copier.own[key])


def _with_attributes(copier: Copier, value: Any, saved: Any) -> Any:
    copier.copies[id(value)] = saved
    saved.attributes = copier.entries({k: x for k, x in vars(value).items() if k not in _OF_SWIG})
    if isinstance(saved, _Part) and saved.world is not None and value.userData is not None:
        saved.attributes["userData"] = copier(value.userData)
    return saved


def _give_attributes(copier: Copier, saved: Any, own: Any) -> Any:
    copier.copies[id(saved)] = own
    for name, value in copier.entries(saved.attributes).items():
        setattr(own, name, value)
    return own


def _place(copier: Copier, part: Any) -> tuple[_World | None, int]:
    """Found by its address, since to ask a destroyed body for its world would crash."""
    for saved, built in copier.copies.get(id(_place), ()):
        if int(part.this) in built.places:
            return saved, built.places[int(part.this)]
    return None, 0


def _save_world(copier: Copier, world: Any) -> _World:
    slot = copier.slot("b2World")
    known = (copier.own.get(key) for key in (slot, (slot, "seen")))
    built = next((b for b in known if b and b.world is world and b.is_current()), None)
    if built is None:
        built = copier.own[slot, "seen"] = _survey(world)
    motions = [
        (*x.position.tuple, x.angle, *x.linearVelocity.tuple, x.angularVelocity, x.awake)
        for x in built.moving
    ]
    settings = [_read(joint, _SETTINGS.get(type(joint).__name__, {})) for joint in built.joints]
    saved = _World(slot, built.layout, world.gravity.tuple, motions, settings)
    copier.copies.setdefault(id(_place), []).append((saved, built))
    _with_attributes(copier, world, saved)
    hooks = vars(world).get("_b2World__data", {})
    saved.hooks = {name: copier(hooks[key]) for key, name in _HOOKS.items() if hooks.get(key)}
    saved.attributes |= {name: getattr(world, name) for name in _WORLD}
    return saved


def _read(owner: Any, sources: dict[str, str]) -> dict[str, Any]:
    values = {name: getattr(owner, source) for name, source in sources.items()}
    values = {name: x() if callable(x) else x for name, x in values.items()}
    return {name: getattr(x, "tuple", x) for name, x in values.items()}


def _survey(world: Any) -> _Built:
    bodies, joints = world.bodies, world.joints
    layout = _Layout([], [])
    for body in bodies:
        definition = {name: getattr(body, name) for name in _BODY}
        definition |= {"position": body.position.tuple, "angle": body.angle}
        definition |= {"allowSleep": body.sleepingAllowed}
        mass = body.massData
        fixtures = list(map(_fixture, body.fixtures))
        layout.bodies.append((definition, fixtures, (mass.mass, mass.center.tuple, mass.I)))
    for joint in joints:
        kind = type(joint).__name__
        if kind not in _JOINTS:
            raise ShieldGymError(f"Box2D's {kind} cannot be copied")
        definition = _read(
            joint, _ANCHORS | _JOINTS[kind] | {"collideConnected": "collideConnected"}
        )
        first, second = bodies.index(joint.bodyA), bodies.index(joint.bodyB)
        layout.joints.append((kind, first, second, definition))
    return _Built(world, bodies, joints, layout, world.proxyCount)


def _fixture(fixture: Any) -> dict[str, Any]:
    old = fixture.shape
    if isinstance(old, Box2D.b2CircleShape):
        shape = Box2D.b2CircleShape(pos=old.pos.tuple)
    elif isinstance(old, Box2D.b2ChainShape):
        shape = Box2D.b2ChainShape(vertices_chain=list(old.vertices))
    else:
        shape = type(old)(vertices=list(old.vertices))
    shape.radius = old.radius
    definition = {name: getattr(fixture, name) for name in _FIXTURE}
    definition |= {name: getattr(fixture.filterData, name) for name in _FILTER}
    return {**definition, "shape": shape, "isSensor": fixture.sensor}


def _build(layout: _Layout) -> _Built:
    world = Box2D.b2World()
    bodies, joints = [], []
    for definition, fixtures, (mass, centre, inertia) in layout.bodies:
        bodies.append(body := world.CreateBody(Box2D.b2BodyDef(**definition)))
        for fixture in fixtures:
            body.CreateFixture(Box2D.b2FixtureDef(**fixture))
        body.massData = Box2D.b2MassData(mass=mass, center=centre, I=inertia)
    for kind, first, second, definition in layout.joints:
        ends = {"bodyA": bodies[first], "bodyB": bodies[second]}
        joints.append(world.CreateJoint(getattr(Box2D, f"{kind}Def")(**ends, **definition)))
    return _Built(world, bodies, joints, layout, world.proxyCount)
