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
    from shieldgym.errors import EmptyMaskError as EmptyMaskError
    from shieldgym.errors import ForbiddenActionError as ForbiddenActionError
    from shieldgym.errors import RiskTooLowError as RiskTooLowError
    from shieldgym.errors import ShieldGymError as ShieldGymError
    from shieldgym.errors import ShieldGymWarning as ShieldGymWarning
    from shieldgym.models.compiled import CompiledModel as CompiledModel
    from shieldgym.models.noise import Choice as Choice
    from shieldgym.models.noise import Normal as Normal
    from shieldgym.models.noise import Uniform as Uniform
    from shieldgym.models.preset import Preset as Preset
    from shieldgym.plots.shield_map import plot as plot
    from shieldgym.predictive.shield import PredictiveShield as PredictiveShield
    from shieldgym.rollouts.evaluate import Evaluation as Evaluation
    from shieldgym.rollouts.evaluate import evaluate as evaluate
    from shieldgym.rollouts.statistics import clopper_pearson as clopper_pearson
    from shieldgym.rollouts.traces import Trace as Trace
    from shieldgym.rollouts.traces import simulate as simulate
    from shieldgym.shields.base import Shield as Shield
    from shieldgym.shields.compaction.compact import compact as compact
    from shieldgym.shields.convert import convert as convert
    from shieldgym.shields.diff import diff as diff
    from shieldgym.shields.exports.export import export as export
    from shieldgym.shields.formats.load import load as load
    from shieldgym.shields.grid import GridShield as GridShield
    from shieldgym.shields.product import ProductShield as ProductShield
    from shieldgym.shields.tree import TreeShield as TreeShield
    from shieldgym.spec.transform import Transform as Transform
    from shieldgym.spec.variables import Variable as Variable
    from shieldgym.synthesis.synthesize import synthesize as synthesize
    from shieldgym.wrappers.single import ShieldWrapper as ShieldWrapper
    from shieldgym.wrappers.vector import ShieldVectorWrapper as ShieldVectorWrapper

__version__ = _VERSION

_HOMES = {
    "Choice": "models.noise",
    "CompiledModel": "models.compiled",
    "EmptyMaskError": "errors",
    "Evaluation": "rollouts.evaluate",
    "Explanation": "checks.explain",
    "ForbiddenActionError": "errors",
    "GridShield": "shields.grid",
    "Normal": "models.noise",
    "PredictiveShield": "predictive.shield",
    "Preset": "models.preset",
    "ProductShield": "shields.product",
    "RiskTooLowError": "errors",
    "Shield": "shields.base",
    "ShieldGymError": "errors",
    "ShieldGymWarning": "errors",
    "ShieldVectorWrapper": "wrappers.vector",
    "ShieldWrapper": "wrappers.single",
    "Trace": "rollouts.traces",
    "Transform": "spec.transform",
    "TreeShield": "shields.tree",
    "Uniform": "models.noise",
    "Variable": "spec.variables",
    "Verification": "checks.verify",
    "check_model": "checks.conformance",
    "clopper_pearson": "rollouts.statistics",
    "compact": "shields.compaction.compact",
    "convert": "shields.convert",
    "diff": "shields.diff",
    "evaluate": "rollouts.evaluate",
    "explain": "checks.explain",
    "export": "shields.exports.export",
    "load": "shields.formats.load",
    "plot": "plots.shield_map",
    "simulate": "rollouts.traces",
    "synthesize": "synthesis.synthesize",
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
