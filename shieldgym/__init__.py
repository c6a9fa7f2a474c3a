"""Safety shields for Gymnasium environments: synthesise, compact, verify, learn.

Importing the package registers the built-in environments. Everything else loads on first use.
"""

import importlib
from typing import TYPE_CHECKING

from shieldgym.registration import register_built_in as _register_built_in

# Each public name is listed twice: here for type checkers, and in _HOMES for the lazy import.
if TYPE_CHECKING:
    from shieldgym.compaction.compacting import compact as compact
    from shieldgym.compaction.difference import diff as diff
    from shieldgym.errors import EmptyMaskError as EmptyMaskError
    from shieldgym.errors import ForbiddenActionError as ForbiddenActionError
    from shieldgym.errors import ShieldGymError as ShieldGymError
    from shieldgym.errors import ShieldGymWarning as ShieldGymWarning
    from shieldgym.exporting.writing import export as export
    from shieldgym.formats.converting import convert as convert
    from shieldgym.formats.loading import load as load
    from shieldgym.shields.base import Shield as Shield
    from shieldgym.shields.grid import GridShield as GridShield
    from shieldgym.shields.tree import TreeShield as TreeShield
    from shieldgym.space.transform import Transform as Transform
    from shieldgym.space.variables import Variable as Variable

__version__ = "0.1.0"

_HOMES = {
    "EmptyMaskError": "errors",
    "ForbiddenActionError": "errors",
    "GridShield": "shields.grid",
    "Shield": "shields.base",
    "ShieldGymError": "errors",
    "ShieldGymWarning": "errors",
    "Transform": "space.transform",
    "TreeShield": "shields.tree",
    "Variable": "space.variables",
    "compact": "compaction.compacting",
    "convert": "formats.converting",
    "diff": "compaction.difference",
    "export": "exporting.writing",
    "load": "formats.loading",
}

if not TYPE_CHECKING:
    __all__ = sorted(_HOMES)

    def __getattr__(name: str) -> object:
        if name not in _HOMES:
            raise AttributeError(f"module 'shieldgym' has no attribute {name!r}")
        globals()[name] = getattr(importlib.import_module(f"shieldgym.{_HOMES[name]}"), name)
        return globals()[name]

    def __dir__() -> list[str]:
        return __all__


_register_built_in()
