"""A whole decision of `PlanFollower` as a kernel, for the points of a `Box`.

A run is one array of whole numbers with the entries below. It has two sets of rows: one holds the
stored plan, and trials are played in the other. They change places when a trial passes.
"""

from typing import Any

from shieldgym.predictive.compiled import kernel
from shieldgym.predictive.compiled import layout as at
from shieldgym.predictive.compiled.kernel import WORD, level_of, play_at, write_action
from shieldgym.runtime import addresses
from shieldgym.runtime.addresses import floats_at
from shieldgym.runtime.jit import bare_kernel, piece

STATES, ACTIONS, TRIAL_STATES, TRIAL_ACTIONS = range(at.SIZE, at.SIZE + 4)
POSITION, LENGTH, MAKER, PLAYED = range(at.SIZE + 4, at.SIZE + 8)
# `NUMBERS_AT` has the wanted action, the one that runs, the state that it leads to, room for one
# more action, and `Recovery.hopeless`.
NUMBERS_AT, TERMINAL, HORIZON, TRIES, N_BACKUPS, BACKUPS = range(at.SIZE + 8, at.SIZE + 14)

ALLOWED, REPLACED, STORED, NOT_A_NUMBER = range(4)
"""`STORED` is allowed too: the wanted action is the plan's next."""


@piece
def _copy(source: int, target: int, count: int) -> None:
    for i in range(count):
        floats_at(target)[i] = floats_at(source)[i]


@piece
def _try(run: Any, state: int, action: int, given: int, left: int, backups: int) -> bool:
    """As `Planner.find` with the first few ``backups``. A plan that passes is stored."""
    size, width, maker = run[at.STATE_SIZE], run[at.N_OUTPUTS], run[MAKER]
    hopeless = floats_at(run[NUMBERS_AT])[3 * width + size]
    if run[TERMINAL] and level_of(run[TERMINAL], state, run[at.SCRATCH_AT]) <= 1:
        maker = 0
    _copy(state, run[TRIAL_STATES], size)
    for row in range(given):
        _copy(action, run[TRIAL_ACTIONS] + row * width * WORD, width)
    for turn in range(backups):
        index = maker if turn == 0 else turn - (turn <= maker)
        pair, rows = (run[BACKUPS + index], run[BACKUPS]), (run[TRIAL_STATES], run[TRIAL_ACTIONS])
        outcome, count = play_at(
            run, pair, run[TERMINAL], (given, run[HORIZON], left), hopeless, rows, (0, 1)
        )
        run[PLAYED] += count
        if outcome == at.ARRIVED or outcome == at.ENDED:
            run[TRIAL_STATES], run[TRIAL_ACTIONS] = run[STATES], run[ACTIONS]
            run[STATES], run[ACTIONS] = rows
            run[POSITION], run[LENGTH], run[MAKER] = 0, count, index
            return True
        if count <= given:
            break
    return False


@piece
def _between(run: Any, one: int, other: int, share: float, target: int) -> None:
    """As `Controls.between`."""
    width, box, outputs = run[at.N_OUTPUTS], floats_at(run[at.CONTROLS_AT]), run[at.SCRATCH_AT]
    for j in range(width):
        middle, half = box[2 * width + j], box[3 * width + j] if box[3 * width + j] > 0 else 1.0
        aim = min(max((floats_at(other)[j] - middle) / half, -1.0), 1.0)
        floats_at(outputs)[j] = (1 - share) * ((floats_at(one)[j] - middle) / half) + share * aim
    write_action(run, outputs, target)


@piece
def _are_equal(one: int, other: int, count: int) -> bool:
    differing = 0
    for j in range(count):
        differing += floats_at(one)[j] != floats_at(other)[j]
    return differing == 0


@bare_kernel(at, addresses, kernel)
def decide(run: Any, given: int, left: int) -> int:
    """Judge the wanted action for ``given`` steps, and take a step along the plan.

    With none given, it has been judged before. The stored plan must have an action left.
    """
    size, width = run[at.STATE_SIZE], run[at.N_OUTPUTS]
    wanted, ran = run[NUMBERS_AT], run[NUMBERS_AT] + width * WORD
    state, stored = ran + width * WORD, ran + (width + size) * WORD
    if not _are_equal(wanted, wanted, width):
        return NOT_A_NUMBER
    _copy(run[ACTIONS] + run[POSITION] * width * WORD, stored, width)
    result, low, high = STORED if _are_equal(wanted, stored, width) else REPLACED, 0.0, 1.0
    # One loop, so that the play is compiled once. Its first turn is for the wanted action itself.
    for turn in range(1 + run[TRIES] if given and result == REPLACED else 0):
        share, action = (low + high) / 2, ran if turn else wanted
        if turn:
            _between(run, stored, wanted, share, ran)
        passes = turn > 0 and _are_equal(ran, stored, width)
        passes = passes or _try(run, state, action, given, left, 1 if turn else run[N_BACKUPS])
        if turn:
            low, high = (share, high) if passes else (low, share)
        elif passes:
            result = ALLOWED
            break
    _copy(run[ACTIONS] + run[POSITION] * width * WORD, ran, width)
    run[POSITION] += 1
    _copy(run[STATES] + run[POSITION] * size * WORD, state, size)
    return result
