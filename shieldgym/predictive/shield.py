"""The predictive shield: its backups and its terminal set, and what it promises."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from shieldgym.adapters.layers import Env
from shieldgym.arrays import Bools, Floats
from shieldgym.errors import ShieldGymError
from shieldgym.predictive.backups import FunctionBackup, own_backups
from shieldgym.predictive.guard import PredictiveGuard
from shieldgym.predictive.planner import Recovery
from shieldgym.predictive.recovery_file import read_recovery, recovery_record
from shieldgym.predictive.single_guard import SinglePredictiveGuard
from shieldgym.shields.base import Shield
from shieldgym.shields.file import checksum, common_fields
from shieldgym.shields.formats.native import read_spec
from shieldgym.shields.spec import ShieldSpec
from shieldgym.wrappers.enforcement import Enforcement
from shieldgym.wrappers.guards import Guard, guard_for
from shieldgym.wrappers.single_guard import single_guard_for

KIND = "predictive"


class PredictiveShield(Shield):
    """A shield with no grid, for any number of variables, a `Box` of actions, or a physics engine.

    It keeps one invariant: there is a stored plan that was played out in a copy of the environment,
    and was safe. A wanted action runs if some backup, played after it in the copy, keeps the rule
    until it reaches the terminal set or the episode ends. Otherwise the nearest action that is
    found to pass runs, or else the next action of the stored plan.

    It answers only for a live environment, so use it through a wrapper or `evaluate`.
    """

    reads_environment = True

    def __init__(self, frame: ShieldSpec, recovery: Recovery) -> None:
        super().__init__(frame)
        self._recovery = recovery

    def allowed(self, states: Floats, memory: Floats) -> Bools:
        raise ShieldGymError(
            "A PredictiveShield has no mask for a state alone, since it plays each action in a "
            "copy of the live environment. Use ShieldWrapper(env, shield).action_masks()."
        )

    def with_backup(self, backup: Any) -> "PredictiveShield":
        """The shield of a file, with the same ``backup`` functions that it was made with."""
        given = {own.name: own for own in own_backups(backup)}
        backups = self._recovery.backups
        wanted = [own.name for own in backups if isinstance(own, FunctionBackup)]
        if missing := [name for name in wanted if name not in given]:
            raise ShieldGymError(
                f"The shield was made with the backup {missing[0]}, but got "
                f"{', '.join(given) or 'none'}. Pass the same functions as to `synthesize`."
            )
        bound = (given[x.name] if isinstance(x, FunctionBackup) else x for x in backups)
        return PredictiveShield(self.spec, replace(self._recovery, backups=tuple(bound)))

    def document(self) -> dict[str, Any]:
        document = {**common_fields(KIND, 3, self.spec), **recovery_record(self._recovery)}
        return {**document, "sha256": checksum(document)}

    def facts(self) -> dict[str, Any]:
        recovery, margin = self._recovery, self._recovery.margin
        return {
            "kind": KIND,
            "backups": [backup.name for backup in recovery.backups],
            "terminal_set": recovery.terminal is not None,
            "plan_steps": recovery.horizon,
            "margin": margin and {"draws": margin.draws, "hold": margin.hold},
            "on_intervals": recovery.on_intervals,
        }

    def describe(self) -> list[tuple[str, str]]:
        recovery, terminal = self._recovery, self._recovery.terminal
        plans = f"of at most {recovery.horizon:,} steps, to the end of the episode"
        if terminal is not None:
            used = np.array(self.variables)[terminal.shape.any(axis=0)]
            plans = (
                f"of at most {recovery.horizon:,} steps, to an ellipsoid in {len(used)} variables"
            )
        return [
            ("Shield", "predictive"),
            ("", f"Plans {plans}"),
            ("Backups", "; ".join(backup.name for backup in recovery.backups)),
        ]


def recovery_of(shield: PredictiveShield) -> Recovery:
    """What a guard plays. It raises if the shield lacks a function that its file could not hold."""
    for backup in shield._recovery.backups:
        if isinstance(backup, FunctionBackup) and backup.function is None:
            raise ShieldGymError(
                f"The shield was made with the function {backup.name} as a backup, which a file "
                f"cannot hold. Give it back with shieldgym.load(path).with_backup({backup.name})."
            )
    return shield._recovery


def grown(shield: PredictiveShield, stored: Shield) -> PredictiveShield:
    """What a shield has grown into, from a file, with the functions that the file lacks."""
    if not isinstance(stored, PredictiveShield):
        raise ShieldGymError("The run folder's shield has been replaced. Restore the folder.")
    backups = shield._recovery.backups
    own = [backup.function for backup in backups if isinstance(backup, FunctionBackup)]
    spec = shield.spec.noting(plans=stored.spec.provenance.plans)
    return PredictiveShield(spec, stored.with_backup(own)._recovery)


@guard_for.register(PredictiveShield)
def _guard(
    shield: PredictiveShield, enforcement: Enforcement, count: int, envs: Sequence[Env] = ()
) -> Guard:
    assert len(envs) == count
    return PredictiveGuard(shield, recovery_of(shield), enforcement, envs)


single_guard_for.register(PredictiveShield, SinglePredictiveGuard)


def from_document(document: dict[str, Any]) -> PredictiveShield:
    """Check and read the shield of a file."""
    spec = read_spec(document)
    return PredictiveShield(spec, read_recovery(document, spec))
