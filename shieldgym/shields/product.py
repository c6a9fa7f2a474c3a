"""A shield made of one grid or tree for each independent part of an environment."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from shieldgym.arrays import Bools, Floats, Ints
from shieldgym.errors import ShieldGymError
from shieldgym.shields.base import Shield
from shieldgym.shields.file import checksum, common_fields
from shieldgym.shields.memory import Step
from shieldgym.shields.partition import PartitionShield
from shieldgym.shields.spec import INVALID, OUTSIDE, ShieldSpec
from shieldgym.spec.components import Components

KIND = "product"
REGIONS = ("cells", "nodes")
"""The keys of a part's own document that a later part with the same regions leaves out."""


class ProductShield(Shield):
    """Allows a joint action if each part's shield allows its own components of it.

    ``parts`` are grid shields or trees, each over its own variables. ``components[i]`` says which
    components of the action are those of ``parts[i]``. Any other component is free.

    Up to 4,096 joint actions, a mask has a column for each. Beyond that, it has one for each value
    of each component, as sb3-contrib takes it. Its memory is that of its parts, in order.
    """

    def __init__(
        self,
        frame: ShieldSpec,
        joint: Components,
        parts: Sequence[PartitionShield],
        components: Sequence[Sequence[int]],
    ) -> None:
        self.joint, self.parts = joint, tuple(parts)
        self.components = tuple(map(tuple, components))
        memory = tuple(register for part in parts for register in part.spec.memory)
        super().__init__(replace(frame, memory=memory))
        taken = [index for own in self.components for index in own]
        free = sorted(set(range(len(joint.sizes))).difference(taken))
        if not parts or len(taken) + len(free) != len(joint.sizes):
            raise ShieldGymError("A product needs parts, each with components of its own.")
        for part, own in zip(self.parts, self.components, strict=True):
            fits = part.spec.actions.values == joint.only(own).actions().values
            if not fits or not set(part.variables) <= set(self.variables):
                raise ShieldGymError(
                    f"The part for {', '.join(part.variables)} has variables or actions that the "
                    "whole shield does not."
                )
        self.blocks = [(list(own), joint.only(own)) for own in (*self.components, *zip(free))]
        """The components of each part, and then each free one by itself."""
        self.rows = [list(map(self.variables.index, part.variables)) for part in parts]
        """Where each part's variables are in the state."""
        ends = np.cumsum([0, *(len(part.spec.memory) for part in parts)]).tolist()
        self._entries = list(map(slice, ends, ends[1:]))

    def allowed(self, states: Floats, memory: Floats) -> Bools:
        return self.look(states, memory)[1]

    def look(self, states: Floats, memory: Floats) -> tuple[Ints, Bools]:
        return self.combined(states, self.look_apart(states, memory))

    def look_apart(self, states: Floats, memory: Floats) -> list[tuple[Ints, Bools]]:
        """`look` for each of `blocks`."""
        count = len(states)
        own = zip(self.parts, self.rows, self._entries, strict=True)
        looks = [part.look(states[:, rows], memory[:, entries]) for part, rows, entries in own]
        free = self.blocks[len(looks) :]
        return looks + [
            (np.zeros(count, np.int64), np.ones((count, x.count), bool)) for _, x in free
        ]

    def combined(self, states: Floats, looks: Sequence[tuple[Ints, Bools]]) -> tuple[Ints, Bools]:
        """`look`, from `look_apart`. Nothing is allowed where any part allows nothing."""
        labels, masks = zip(*looks, strict=True)
        whole = np.minimum(np.min(labels, axis=0), 0)
        invalid = np.isnan(states).any(axis=1) | (np.array(labels) == INVALID).any(axis=0)
        held = np.logical_or.reduceat(np.hstack(masks), self._firsts, axis=1).all(axis=1)
        allowed = self.as_masks(masks) & (held & ~invalid)[:, None]
        return np.where(invalid, INVALID, np.where(whole < 0, OUTSIDE, 0)), allowed

    def as_masks(self, masks: Sequence[Bools]) -> Bools:
        """The masks of the whole, from those of `blocks`."""
        together = np.hstack(masks)
        if self.joint.are_listed:
            return np.asarray(together[:, self._listed].all(axis=1))
        return np.asarray(together @ self._incidence)

    def masks_apart(self, masks: Bools) -> list[Bools]:
        """For each of `blocks`, the actions that masks with a column for each value allow."""
        return np.split(~(~masks @ self._incidence.T), self._firsts[1:], axis=1)

    def actions_apart(self, numbers: Ints) -> list[Ints]:
        """For each of `blocks`, its share of some joint actions, as a column of its own masks."""
        digits = self.joint.digits(numbers)
        return [own.numbers(digits[:, which]) for which, own in self.blocks]

    def advance(self, memory: Floats, labels: Ints, step: Step) -> Floats:
        following, actions = np.empty_like(memory), self.actions_apart(step.actions)
        for part, rows, entries, own in zip(self.parts, self.rows, self._entries, actions):  # noqa: B905
            if part.spec.memory:
                before, values = step.before[:, rows], memory[:, entries]
                seen = step._replace(before=before, actions=own, after=step.after[:, rows])
                following[:, entries] = part.advance(values, part.look(before, values)[0], seen)
        return following

    def with_parts(self, parts: Sequence[PartitionShield]) -> "ProductShield":
        """The same product of other shields, such as their trees."""
        return ProductShield(self.spec, self.joint, parts, self.components)

    def document(self) -> dict[str, Any]:
        records, seen = [], dict[str, int]()
        for index, (part, components) in enumerate(zip(self.parts, self.components, strict=True)):
            own = part.document()
            (key,) = own.keys() & REGIONS
            if (first := seen.setdefault(repr(own[key]), index)) != index:
                del own[key]
            shared = None if first == index else first
            records.append({"components": list(components), "regions_of": shared, "shield": own})
        joint = {"sizes": list(self.joint.sizes), "starts": list(self.joint.starts)}
        document = {**common_fields(KIND, 3, self.spec), "components": joint, "parts": records}
        return {**document, "sha256": checksum(document)}

    def facts(self) -> dict[str, Any]:
        pairs = zip(self.parts, self.components, strict=True)
        parts = [
            {"variables": list(part.variables), "components": list(own), **part.facts()}
            | {"safe": str(part.spec.safe), "method": part.spec.provenance.method}
            for part, own in pairs
        ]
        used = {name for part in self.parts for name in part.variables}
        omitted = [name for name in self.variables if name not in used]
        return {"kind": KIND, "joint_actions": self.joint.count, "omitted": omitted, "parts": parts}

    def describe(self) -> list[tuple[str, str]]:
        count = len(self.parts)
        rows = [("Shield", f"product of {count} independent part{'s' * (count > 1)}")]
        for index, (part, own) in enumerate(zip(self.parts, self.components, strict=True)):
            size, unit = part.size
            acts = f"action{list(own)}" if own else "no action"
            about = f"{acts}; {size:,} {unit} over {part.spec.grid}; {part.spec.provenance.method}"
            rows.append((f"Part {index}", about))
        return rows

    @cached_property
    def _firsts(self) -> Ints:
        """Where the mask of each of `blocks` begins, when they stand side by side."""
        return np.cumsum([0, *(own.count for _, own in self.blocks[:-1])])

    @cached_property
    def _listed(self) -> Ints:
        """``(blocks, joint actions)``: the columns of those masks that allow each joint action."""
        return np.array(self.actions_apart(np.arange(self.joint.count))) + self._firsts[:, None]

    @cached_property
    def _incidence(self) -> Bools:
        """For each column of those masks, the values that it gives to its components."""
        offsets, tables = np.cumsum([0, *self.joint.sizes]), []
        for which, own in self.blocks:
            tables.append(table := np.zeros((own.count, self.n_actions), bool))
            np.put_along_axis(table, own.digits(np.arange(own.count)) + offsets[which], True, 1)
        return np.vstack(tables)
