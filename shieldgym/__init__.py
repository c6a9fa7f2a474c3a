"""Safety shields for Gymnasium environments: synthesise, compact, verify, learn.

Importing the package registers the built-in environments. Everything else loads on first use.
"""

import importlib
from typing import TYPE_CHECKING

from shieldgym.moved import keep_old_names as _keep_old_names
from shieldgym.registration import register_built_in as _register_built_in
from shieldgym.version import VERSION as _VERSION

# Each public name is listed twice: here for type checkers, and in _HOMES for the lazy import.
if TYPE_CHECKING:
    from shieldgym.checks.conformance import check_model as check_model
    from shieldgym.checks.explain import Explanation as Explanation
    from shieldgym.checks.explain import explain as explain
    from shieldgym.checks.verify import Verification as Verification
    from shieldgym.checks.verify import verify as verify
    from shieldgym.compaction.compact import compact as compact
    from shieldgym.compaction.difference import diff as diff
    from shieldgym.errors import EmptyMaskError as EmptyMaskError
    from shieldgym.errors import ForbiddenActionError as ForbiddenActionError
    from shieldgym.errors import RiskTooLowError as RiskTooLowError
    from shieldgym.errors import ShieldGymError as ShieldGymError
    from shieldgym.errors import ShieldGymWarning as ShieldGymWarning
    from shieldgym.evaluation.evaluate import Evaluation as Evaluation
    from shieldgym.evaluation.evaluate import evaluate as evaluate
    from shieldgym.evaluation.statistics import clopper_pearson as clopper_pearson
    from shieldgym.evaluation.traces import Trace as Trace
    from shieldgym.evaluation.traces import simulate as simulate
    from shieldgym.exporting.convert import convert as convert
    from shieldgym.exporting.export import export as export
    from shieldgym.formats.load import load as load
    from shieldgym.language.transform import Transform as Transform
    from shieldgym.models.compiled import CompiledModel as CompiledModel
    from shieldgym.models.noise import Choice as Choice
    from shieldgym.models.noise import Normal as Normal
    from shieldgym.models.noise import Uniform as Uniform
    from shieldgym.models.preset import Preset as Preset
    from shieldgym.pipeline.synthesize import synthesize as synthesize
    from shieldgym.plots.shield_map import plot as plot
    from shieldgym.shields.base import Shield as Shield
    from shieldgym.shields.grid import GridShield as GridShield
    from shieldgym.shields.tree import TreeShield as TreeShield
    from shieldgym.space.variables import Variable as Variable
    from shieldgym.wrappers.single import ShieldWrapper as ShieldWrapper
    from shieldgym.wrappers.vector import ShieldVectorWrapper as ShieldVectorWrapper

__version__ = _VERSION

_HOMES = {
    "Choice": "models.noise",
    "CompiledModel": "models.compiled",
    "EmptyMaskError": "errors",
    "Evaluation": "evaluation.evaluate",
    "Explanation": "checks.explain",
    "ForbiddenActionError": "errors",
    "GridShield": "shields.grid",
    "Normal": "models.noise",
    "Preset": "models.preset",
    "RiskTooLowError": "errors",
    "Shield": "shields.base",
    "ShieldGymError": "errors",
    "ShieldGymWarning": "errors",
    "ShieldVectorWrapper": "wrappers.vector",
    "ShieldWrapper": "wrappers.single",
    "Trace": "evaluation.traces",
    "Transform": "language.transform",
    "TreeShield": "shields.tree",
    "Uniform": "models.noise",
    "Variable": "space.variables",
    "Verification": "checks.verify",
    "check_model": "checks.conformance",
    "clopper_pearson": "evaluation.statistics",
    "compact": "compaction.compact",
    "convert": "exporting.convert",
    "diff": "compaction.difference",
    "evaluate": "evaluation.evaluate",
    "explain": "checks.explain",
    "export": "exporting.export",
    "load": "formats.load",
    "plot": "plots.shield_map",
    "simulate": "evaluation.traces",
    "synthesize": "pipeline.synthesize",
    "verify": "checks.verify",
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


_keep_old_names()
_register_built_in()
