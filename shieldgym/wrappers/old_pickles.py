"""Gives a guard to what releases 1 and 2 pickled, which held a shield's memory and mask itself."""

from typing import Any

from shieldgym.wrappers.enforcement import Enforcement
from shieldgym.wrappers.guards import Guard
from shieldgym.wrappers.memory import BatchMemory
from shieldgym.wrappers.observations import ObservationExtras
from shieldgym.wrappers.single_guard import PartitionGuard
from shieldgym.wrappers.step_recorder import needs_recording


def upgrade_single(state: dict[str, Any]) -> None:
    """Rewrite the attributes of a `ShieldWrapper`."""
    guard = PartitionGuard(state["shield"], state["_guard"], state["env"])
    guard._memory = state.pop("_memory", guard._memory)
    # Its state is left unset, so it looks at the environment again before the next step.
    for name in ("_columns", "_label", "_usual_masks", "_state", "_mask", "_empty"):
        state.pop(name, None)
    state |= {"_guard": guard, "_extras": state.pop("_display", None)}
    state.pop("_bare", None)
    state["_records"] = needs_recording(state["env"], guard.remembers)


def upgrade_vector(state: dict[str, Any]) -> None:
    """Rewrite the attributes of a `ShieldVectorWrapper`."""
    count, enforcement = len(state.pop("_masks")), state["_guard"]
    state["_guard"] = guard_with(enforcement, count, state.pop("_memory", None))
    state["_started"] = state.pop("_states") is not None
    state["_extras"] = state.pop("_display", ObservationExtras(enforcement.choices.space))
    state["_records"] = state["_guard"].remembers
    del state["_empty"]


def guard_with(enforcement: Enforcement, count: int, memory: BatchMemory | None) -> Guard:
    """A guard that goes on from a stored memory."""
    guard = Guard(enforcement.shield if memory is None else memory.shield, enforcement, count)
    guard._memory = memory or guard._memory
    return guard
