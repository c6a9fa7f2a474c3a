"""How a compiled play finds its parts: one array of whole numbers, with these entries.

An entry in capitals that ends in ``_AT`` is the address of float64 numbers. One that ends in
``_CODE`` is the address of a function.
"""

import numpy as np

from shieldgym.arrays import Ints

# The step. `GIVEN` is for the agent's own action, which may have another type of number.
STEP_CODE, CTRL_CODE, GIVEN_STEP_CODE, GIVEN_CTRL_CODE = range(4)
STATE_SIZE, N_OUTPUTS, N_LISTED, COMMAND_SIZE, COMMAND_PLACE, IS_FLOAT32 = range(4, 10)
# `CONTROLS_AT` has the listed points, or else the lows, highs, middles and half widths.
CONTROLS_AT, INPUTS_AT, RESULTS_AT, SCRATCH_AT = range(10, 14)
# MuJoCo. `PLACES` is the address of the addresses of the fields' entries, and then of ``ctrl``'s.
ENGINE_CODE, FORCES_CODE, MODEL, DATA, FRAMES, PLACES, N_FIELDS, N_CTRL = range(14, 22)
# A play starts by copying the data at `SOURCE`, unless that is the `DATA` itself.
COPY_CODE, SOURCE = range(22, 24)
SIZE = 24

GOES_ON, BROKEN, ENDED, ARRIVED = range(4)
"""What a play came to."""

WIDEST_LAYER = 256
FURTHER_OUT = 1.5
"""See `Recovery.hopeless`."""


def empty() -> Ints:
    return np.zeros(SIZE, np.int64)
