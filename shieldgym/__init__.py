"""Safety shields for Gymnasium environments: synthesise, compact, verify, learn.

Importing the package registers the built-in environments. Everything else loads on first use.
"""

import importlib
from typing import TYPE_CHECKING

from shieldgym.registration import register_built_in as _register_built_in

# Each public name is listed twice: here for type checkers, and in _HOMES for the lazy import.
if TYPE_CHECKING:
    from shieldgym.assurance.conformance import check_model as check_model
    from shieldgym.assurance.explain import Explanation as Explanation
    from shieldgym.assurance.explain import explain as explain
    from shieldgym.assurance.verify import Verification as Verification
    from shieldgym.assurance.verify import verify as verify
    from shieldgym.compaction.compacting import compact as compact
    from shieldgym.compaction.difference import diff as diff
    from shieldgym.errors import EmptyMaskError as EmptyMaskError
    from shieldgym.errors import ForbiddenActionError as ForbiddenActionError
    from shieldgym.errors import ShieldGymError as ShieldGymError
    from shieldgym.errors import ShieldGymWarning as ShieldGymWarning
    from shieldgym.evaluation.evaluate import Evaluation as Evaluation
    from shieldgym.evaluation.evaluate import evaluate as evaluate
    from shieldgym.evaluation.statistics import clopper_pearson as clopper_pearson
    from shieldgym.evaluation.traces import Trace as Trace
    from shieldgym.evaluation.traces import simulate as simulate
    from shieldgym.exporting.writing import export as export
    from shieldgym.formats.converting import convert as convert
    from shieldgym.formats.loading import load as load
    from shieldgym.models.compiled import CompiledModel as CompiledModel
    from shieldgym.models.noise import Choice as Choice
    from shieldgym.models.noise import Uniform as Uniform
    from shieldgym.models.preset import Preset as Preset
    from shieldgym.plots.shield_map import plot as plot
    from shieldgym.shields.base import Shield as Shield
    from shieldgym.shields.grid import GridShield as GridShield
    from shieldgym.shields.tree import TreeShield as TreeShield
    from shieldgym.space.transform import Transform as Transform
    from shieldgym.space.variables import Variable as Variable
    from shieldgym.synthesis.synthesize import synthesize as synthesize
    from shieldgym.wrappers.single import ShieldWrapper as ShieldWrapper
    from shieldgym.wrappers.vector import ShieldVectorWrapper as ShieldVectorWrapper

__version__ = "0.1.0"

_HOMES = {
    "Choice": "models.noise",
    "CompiledModel": "models.compiled",
    "EmptyMaskError": "errors",
    "Evaluation": "evaluation.evaluate",
    "Explanation": "assurance.explain",
    "ForbiddenActionError": "errors",
    "GridShield": "shields.grid",
    "Preset": "models.preset",
    "Shield": "shields.base",
    "ShieldGymError": "errors",
    "ShieldGymWarning": "errors",
    "ShieldVectorWrapper": "wrappers.vector",
    "ShieldWrapper": "wrappers.single",
    "Trace": "evaluation.traces",
    "Transform": "space.transform",
    "TreeShield": "shields.tree",
    "Uniform": "models.noise",
    "Variable": "space.variables",
    "Verification": "assurance.verify",
    "check_model": "assurance.conformance",
    "clopper_pearson": "evaluation.statistics",
    "compact": "compaction.compacting",
    "convert": "formats.converting",
    "diff": "compaction.difference",
    "evaluate": "evaluation.evaluate",
    "explain": "assurance.explain",
    "export": "exporting.writing",
    "load": "formats.loading",
    "plot": "plots.shield_map",
    "simulate": "evaluation.traces",
    "synthesize": "synthesis.synthesize",
    "verify": "assurance.verify",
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
