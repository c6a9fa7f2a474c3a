"""The guard of a product shield, which changes as few components of an action as it can."""

from typing import Any

import numpy as np

from shieldgym.arrays import Bools, Floats, Ints
from shieldgym.errors import ForbiddenActionError
from shieldgym.shields.product import ProductShield
from shieldgym.spec.actions import action_name
from shieldgym.spec.components import Components
from shieldgym.spec.variables import describe_state
from shieldgym.wrappers.choices import combine
from shieldgym.wrappers.guards import Correction, Guard, guard_for


class ProductGuard(Guard):
    """Where one part allows nothing, the run is `empty`, but the other parts are still shielded."""

    shield: ProductShield
    _apart: list[Bools]
    """The actions that each of the shield's blocks allows now. No row is all false."""

    def look(self, states: Floats, own: Bools | None = None, ended: Bools | None = None) -> None:
        shield = self.shield
        states = shield.as_states(states)
        memory = self._memory.meet(states) if self.remembers else np.empty((len(states), 0))
        looks = shield.look_apart(states, memory)
        self._labels, self.safe = shield.combined(states, looks)
        self._apart, empty = [masks for _, masks in looks], np.asarray(~self.safe.any(axis=1))
        is_listed = shield.joint.are_listed
        narrows = own is not None and not is_listed and not own.all()
        if narrows or empty.any():
            theirs = shield.masks_apart(own) if own is not None and narrows else [None] * len(looks)
            pairs = list(map(combine, self._apart, theirs))
            self._apart = [masks for masks, _ in pairs]
            empty |= np.any([none for _, none in pairs], axis=0)
        self.masks = shield.as_masks(self._apart) if narrows or empty.any() else self.safe
        if is_listed and own is not None:
            self.masks, none = combine(self.masks, own)
            empty |= none
        self._settle(states, empty, ended)

    def correct(self, columns: Ints, wanted: Any = None, live: Bools | None = None) -> Correction:
        forbidden = self._forbids(columns, np.arange(len(columns)))
        if not forbidden.any():
            return Correction(columns, forbidden)
        options, rows = self.enforcement, np.flatnonzero(forbidden)
        intervened = forbidden if live is None else forbidden & live
        ran = columns.copy()
        ran[rows] = self._nearest(columns[rows], rows)
        asks = options.on_forbidden == "raise" or callable(options.replacement)
        if asks and (rows := np.flatnonzero(intervened)).size:
            ran[rows] = self._as_asked(columns[rows], rows)
        return Correction(ran, intervened)

    def keep(self, which: Bools) -> None:
        super().keep(which)
        self._apart = [masks[which] for masks in self._apart]

    def _forbids(self, columns: Ints, rows: Ints) -> Bools:
        if self.shield.joint.are_listed:
            return np.asarray(~self.masks[rows, columns])
        pairs = zip(self._apart, self.shield.actions_apart(columns), strict=True)
        return np.asarray(~np.all([masks[rows, own] for masks, own in pairs], axis=0))

    def _nearest(self, columns: Ints, rows: Ints) -> Ints:
        """For each of some runs, an allowed action that differs in the fewest components."""
        joint = self.shield.joint
        digits = joint.digits(columns)
        if joint.are_listed:  # The environment's own mask may tie the parts together.
            return self._closest(joint, digits, self.masks[rows])
        blocks = zip(
            self.shield.blocks, self._apart, self.shield.actions_apart(columns), strict=True
        )
        for (which, own), masks, wanted in blocks:
            if not masks[rows, wanted].all():
                digits[:, which] = own.digits(self._closest(own, digits[:, which], masks[rows]))
        return joint.numbers(digits)

    def _closest(self, components: Components, digits: Ints, masks: Bools) -> Ints:
        changes = (components.digits(np.arange(components.count)) != digits[:, None]).sum(axis=2)
        changes = np.where(masks, changes, digits.shape[1] + 1)
        return self.enforcement.among(changes == changes.min(axis=1, keepdims=True))

    def _as_asked(self, columns: Ints, rows: Ints) -> Ints:
        """Raise, or call the user's function."""
        assert self.states is not None
        options, states, masks = self.enforcement, self.states[rows], self.masks[rows]
        wanted, function = options.choices.agent_actions(columns), options.replacement
        if self.shield.joint.are_listed:
            return options.replace(states, masks, wanted, self.safe[rows])
        remedy = "Choose within action_masks(), or use on_forbidden='replace'"
        if options.on_forbidden == "replace" and callable(function):
            chosen = list(map(function, states.copy(), masks, wanted))
            columns = options.choices.columns(chosen, len(rows))
            remedy = "`replacement` chose it. Return an action that its mask allows"
        for row in np.flatnonzero(self._forbids(columns, rows)).tolist():
            action = action_name(self.shield.joint.values(columns[row]).tolist())
            state = describe_state(self.shield.spec.variables, states[row].tolist())
            raise ForbiddenActionError(
                f"Action {action} is forbidden in state ({state}). {remedy}."
            )
        return columns


guard_for.register(ProductShield, ProductGuard)
