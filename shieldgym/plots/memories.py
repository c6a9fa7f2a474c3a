"""Reads the option ``memory``, which says at which value of its memory a shield is drawn."""

import numpy as np
from numpy.typing import ArrayLike

from shieldgym.arrays import Floats
from shieldgym.errors import ShieldGymError, quoted
from shieldgym.shields.monitor import Monitor
from shieldgym.shields.partition import PartitionShield

Memory = ArrayLike | None

_MOST_LISTED = 12


def chosen_memory(shield: PartitionShield, given: Memory) -> Floats:
    """Read a monitor's state in words, or numbers for the first few registers."""
    registers, memory = shield.spec.memory, shield.start_memory()
    if given is None:
        return memory
    try:
        if isinstance(given, str):
            for entry, register in enumerate(registers):
                if isinstance(register, Monitor) and given in register.automaton.words:
                    memory[entry] = register.automaton.words.index(given)
                    return memory
            given = given.replace(",", " ").split()
        values = np.array(given, np.float64, ndmin=1)
        if values.ndim == 1 and len(values) <= len(memory):
            memory[: len(values)] = values
            if all(r.holds(x).all() for r, x in zip(registers, memory[:, None], strict=True)):
                return memory
    except (TypeError, ValueError):
        pass
    if not registers:
        raise ShieldGymError("This shield has no memory. Leave out memory= (--memory).")
    held = " and for ".join(register.summary() for register in registers)
    raise ShieldGymError(
        f"{quoted(given)} is not a memory of this shield. Give a whole number for {held}. "
        f"{'; '.join(monitor_states(shield))}".rstrip()
    )


def monitor_states(shield: PartitionShield) -> list[str]:
    """The first states of the shield's monitor, each as its number and its words."""
    monitors = [register for register in shield.spec.memory if isinstance(register, Monitor)]
    words = monitors[0].automaton.words if monitors else ()
    listed = [f"{state}: {text}" for state, text in enumerate(words[:_MOST_LISTED])]
    return listed + [f"and so on, to {len(words) - 1}"] * (len(words) > _MOST_LISTED)
