"""Lets pickles of earlier releases open, although the classes that they name have moved.

A pickle refers to a class by its module and its name. Each old module in `MOVED` is importable,
and looks its attributes up in the modules that took its place.
"""

import dataclasses
import functools
import importlib
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

MOVED: dict[str, tuple[str, ...]] = {
    "agents.restarting": ("rollouts.episodes", "rollouts.plain_episodes"),
    "assurance.chains": ("checks.chains",),
    "assurance.explain": ("checks.explain",),
    "assurance.verify": ("checks.verify",),
    "compaction.compact": ("shields.compaction.compact",),
    "compaction.difference": ("shields.diff",),
    "drawing.window": ("models.window",),
    "evaluation.episodes": ("rollouts.episodes",),
    "evaluation.evaluate": ("rollouts.evaluate",),
    "evaluation.judge": ("rollouts.judge",),
    "evaluation.plain_episodes": ("rollouts.plain_episodes",),
    "evaluation.policies": ("rollouts.policies",),
    "evaluation.runs": ("rollouts.runs",),
    "evaluation.statistics": ("rollouts.statistics",),
    "evaluation.traces": ("rollouts.traces",),
    "evaluation.trial": ("rollouts.experiment",),
    "exporting.convert": ("shields.convert",),
    "exporting.export": ("shields.exports.export",),
    "exporting.writing": ("shields.exports.export",),
    "formats.converting": ("shields.convert",),
    "formats.load": ("shields.formats.load",),
    "language.automaton": ("spec.rules.automaton",),
    "language.expression": ("spec.expression",),
    "language.transform": ("spec.transform",),
    "models.access": ("adapters.state",),
    "models.safety": ("adapters.safety",),
    "pipeline.synthesize": ("synthesis.synthesize",),
    "reading.safety": ("adapters.safety",),
    "reading.state": ("adapters.state",),
    "shields.frame": ("shields.spec",),
    "space.actions": ("spec.actions",),
    "space.grid": ("spec.grid",),
    "space.transform": ("spec.transform",),
    "space.variables": ("spec.variables",),
    "wrappers.guard": ("wrappers.enforcement",),
}
_RENAMED = {
    "Guard": "Enforcement",
    "Frame": "GridSpec",
    "NativeBatch": "NativeEpisodes",
    "PlainBatch": "PlainEpisodes",
    "Trial": "Experiment",
}
_OLD_PACKAGES = {module.partition(".")[0] for module in MOVED}


class GrownRecord:
    """A dataclass with fields that an earlier release's pickles lack. They get their defaults."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        own: Any = self
        for field in dataclasses.fields(own):
            if field.default_factory is not dataclasses.MISSING:
                vars(self)[field.name] = field.default_factory()
        vars(self).update(state)


def keep_old_names() -> None:
    """Make the old modules importable."""
    finder: Any = _OldModules()
    sys.meta_path.append(finder)


class _OldModules:
    """An import finder and loader. It is asked last, so it never hides a real module."""

    def find_spec(self, name: str, path: object = None, target: object = None) -> Any:
        package, _, rest = name.partition(".")
        if package != "shieldgym" or not (rest in MOVED or rest in _OLD_PACKAGES):
            return None
        loader: Any = self
        return ModuleSpec(name, loader, is_package=rest not in MOVED)

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        successors = MOVED.get(module.__name__.partition(".")[2], ())
        vars(module)["__getattr__"] = functools.partial(_find, successors)


def _find(successors: tuple[str, ...], name: str) -> Any:
    for successor in () if name.startswith("__") else successors:
        module = importlib.import_module(f"shieldgym.{successor}")
        for candidate in (name, _RENAMED.get(name, name)):
            if hasattr(module, candidate):
                return getattr(module, candidate)
    raise AttributeError(name)
