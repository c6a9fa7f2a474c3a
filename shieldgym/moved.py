"""Where the things that a pickle of an earlier release names are now.

A pickle refers to a class by its module. An old module's name is importable for as long as it is
listed here, and looks each attribute up in its successors.
"""

import dataclasses
import functools
import importlib
import sys
from collections.abc import Sequence
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

MOVED: dict[str, tuple[str, ...]] = {
    "agents.restarting": ("evaluation.episodes", "evaluation.plain_episodes"),
    "assurance": (),
    "assurance.chains": ("checks.chains",),
    "assurance.explain": ("checks.explain",),
    "assurance.verify": ("checks.verify",),
    "exporting.writing": ("exporting.export",),
    "formats.converting": ("exporting.convert",),
    "models.access": ("reading.state",),
    "models.safety": ("reading.safety",),
    "space.transform": ("language.transform",),
}
_RENAMED = {"NativeBatch": "NativeEpisodes", "PlainBatch": "PlainEpisodes"}


class GrownRecord:
    """A dataclass with fields that an earlier release's pickles lack. They get their defaults."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        own: Any = self
        for field in dataclasses.fields(own):
            if field.default_factory is not dataclasses.MISSING:
                vars(self)[field.name] = field.default_factory()
        vars(self).update(state)


def keep_old_names() -> None:
    """Make the old names importable."""
    finder: Any = _OldNames()
    sys.meta_path.append(finder)


class _OldNames:
    """An import finder and loader. It is asked last, so it never hides a real module."""

    def find_spec(self, name: str, path: object = None, target: object = None) -> Any:
        package, _, rest = name.partition(".")
        if package != "shieldgym" or rest not in MOVED:
            return None
        loader: Any = self
        return ModuleSpec(name, loader, is_package=not MOVED[rest])

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        successors = MOVED[module.__name__.partition(".")[2]]
        vars(module)["__getattr__"] = functools.partial(_find, successors)


def _find(successors: Sequence[str], name: str) -> Any:
    name = _RENAMED.get(name, name)
    for successor in () if name.startswith("__") else successors:
        if hasattr(module := importlib.import_module(f"shieldgym.{successor}"), name):
            return getattr(module, name)
    raise AttributeError(name)
