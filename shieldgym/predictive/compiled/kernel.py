"""`Planner.play` as a kernel. It steps a traced program, and MuJoCo if the environment has that.

A backup and a terminal set are the addresses of their ``packed`` numbers. A row of ``actions`` is
a point of a `Box`, or else the column of a listed action.
"""

import math
from typing import Any

import numpy as np

from shieldgym.predictive.compiled import layout as at
from shieldgym.runtime import addresses
from shieldgym.runtime.addresses import call, floats_at, whole_numbers_at
from shieldgym.runtime.jit import bare_kernel, piece

WORD = 8


@piece
def backup_output(backup: int, state: int, scratch: int) -> int:
    """Apply the layers, with a ReLU between each two. Returns the address of the result."""
    numbers, source, place = floats_at(backup), state, 3
    count = int(numbers[2])
    for layer in range(count):
        inputs, outputs = int(numbers[place]), int(numbers[place + 1])
        target = scratch + (layer % 2) * at.WIDEST_LAYER * WORD
        given, result = floats_at(source), floats_at(target)
        for j in range(outputs):
            result[j] = numbers[place + 2 + j]
        place += 2 + outputs
        for i in range(inputs):
            value = given[i]
            if layer == 0 or value > 0:
                for j in range(outputs):
                    result[j] += value * numbers[place + j]
            place += outputs
        source = target
    return source


@piece
def level_of(terminal: int, state: int, scratch: int) -> float:
    """The terminal set is a backup's one layer, whose result's squared length is the level."""
    offsets, level = floats_at(backup_output(terminal, state, scratch)), 0.0
    for j in range(int(floats_at(terminal)[4])):
        level += offsets[j] * offsets[j]
    return level


@piece
def write_action(machine: Any, output: int, action: int) -> None:
    """As `Controls.action`."""
    scores, row, size = floats_at(output), floats_at(action), machine[at.N_OUTPUTS]
    if machine[at.N_LISTED]:
        best = 0
        for j in range(1, size):
            best = j if scores[j] > scores[best] else best
        row[0] = best
        return
    box = floats_at(machine[at.CONTROLS_AT])
    for j in range(size):
        point = min(max(box[2 * size + j] + box[3 * size + j] * scores[j], box[j]), box[size + j])
        row[j] = np.float32(point) if machine[at.IS_FLOAT32] else point


@piece
def _run(machine: Any, code: int, column: int) -> None:
    results = machine[at.RESULTS_AT]
    call(code, (1, column, machine[at.INPUTS_AT], 0, results, machine[at.SCRATCH_AT]))


@piece
def _step_engine(machine: Any, ctrl_code: int) -> None:
    """The program's inputs get the fields as they are before the engine's step, and after it."""
    inputs, results = floats_at(machine[at.INPUTS_AT]), floats_at(machine[at.RESULTS_AT])
    places, fields = whole_numbers_at(machine[at.PLACES]), machine[at.N_FIELDS]
    for i in range(fields + machine[at.N_CTRL]):
        inputs[i] = floats_at(places[i])[0]
    _run(machine, ctrl_code, 0)
    for i in range(machine[at.N_CTRL]):
        floats_at(places[fields + i])[0] = results[i]
    for _ in range(machine[at.FRAMES]):
        call(machine[at.ENGINE_CODE], (machine[at.MODEL], machine[at.DATA]))
    if machine[at.FORCES_CODE]:
        call(machine[at.FORCES_CODE], (machine[at.MODEL], machine[at.DATA]))
    for i in range(fields):
        inputs[fields + machine[at.N_CTRL] + i] = floats_at(places[i])[0]


@piece
def _step(machine: Any, before: int, action: int, is_given: bool, after: int) -> int:
    inputs, results = floats_at(machine[at.INPUTS_AT]), floats_at(machine[at.RESULTS_AT])
    size, column, point = machine[at.STATE_SIZE], 0, floats_at(action)
    if machine[at.N_LISTED]:
        column = int(point[0])
        point = floats_at(machine[at.CONTROLS_AT] + column * machine[at.COMMAND_SIZE] * WORD)
    for i in range(machine[at.COMMAND_SIZE]):
        inputs[machine[at.COMMAND_PLACE] + i] = point[i]
    if machine[at.ENGINE_CODE]:
        _step_engine(machine, machine[at.GIVEN_CTRL_CODE if is_given else at.CTRL_CODE])
    else:
        for i in range(size):
            inputs[i] = floats_at(before)[i]
    _run(machine, machine[at.GIVEN_STEP_CODE if is_given else at.STEP_CODE], column)
    verdict = at.ENDED if results[size] else at.GOES_ON
    for i in range(size):
        floats_at(after)[i] = results[i]
    for i in range(size + 2):
        if math.isnan(results[i]) or (i > size and not results[i]):
            verdict = at.BROKEN
    return verdict


@piece
def play_at(
    machine: Any,
    backups: tuple[int, int],
    terminal: int,
    counts: tuple[int, int, int],
    hopeless: float,
    rows: tuple[int, int],
    noise: tuple[int, int],
) -> tuple[int, int]:
    """`play`, for other kernels."""
    (backup, terminal_backup), (given, horizon, left), (states, actions) = backups, counts, rows
    size, scratch, inside = machine[at.STATE_SIZE], machine[at.SCRATCH_AT], 0
    outputs = machine[at.N_OUTPUTS]
    width = 1 if machine[at.N_LISTED] else outputs
    handover = given + floats_at(backup)[0]
    if terminal:
        hopeless = max(hopeless, at.FURTHER_OUT * level_of(terminal, states, scratch))
    if machine[at.SOURCE] != machine[at.DATA]:
        call(machine[at.COPY_CODE], (machine[at.DATA], machine[at.MODEL], machine[at.SOURCE]))
    for count in range(given + horizon):
        state, action = states + count * size * WORD, actions + count * width * WORD
        if count >= handover:
            backup = terminal_backup
        explores = noise[0] != 0 and backup != terminal_backup
        if explores and count >= given and (count - given) % noise[1]:
            for j in range(width):
                floats_at(action)[j] = floats_at(action)[j - width]
        elif count >= given:
            output = backup_output(backup, state, scratch)
            row = floats_at(noise[0] + (count - given) // noise[1] * outputs * WORD)
            for j in range(outputs if explores else 0):
                floats_at(output)[j] += row[j]
            write_action(machine, output, action)
        verdict = _step(machine, state, action, count < given, state + size * WORD)
        if verdict != at.GOES_ON or count + 1 == left:
            return at.BROKEN if verdict == at.BROKEN else at.ENDED, count + 1
        if count < given or not terminal:
            continue
        level = level_of(terminal, state + size * WORD, scratch)
        if level > hopeless and given:
            return at.GOES_ON, count + 1
        inside = inside + (backup == terminal_backup) if level <= 1 else 0
        if inside >= floats_at(terminal)[0]:
            return at.ARRIVED, count + 1
        if level <= floats_at(backup)[1]:
            backup = terminal_backup
    return at.GOES_ON, given + horizon


@bare_kernel(at, addresses)
def play(
    machine: Any,
    backup: int,
    terminal_backup: int,
    terminal: int,
    given: int,
    horizon: int,
    left: int,
    hopeless: float,
    states: int,
    actions: int,
    noise: int,
    hold: int,
) -> tuple[int, int]:
    """Play the ``given`` rows of ``actions``, and then the backup, from row 0 of ``states``.

    Returns what that came to, and after how many steps. The episode has ``left`` more. A backup
    with ``noise`` adds a row of that to its output, and holds each action for ``hold`` steps.
    """
    counts, rows = (given, horizon, left), (states, actions)
    return play_at(
        machine, (backup, terminal_backup), terminal, counts, hopeless, rows, (noise, hold)
    )
