"""Finds a plan: an action, and then a backup that is safe until the terminal set or the end."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from shieldgym.adapters.snapshots.faithfulness import are_equal
from shieldgym.arrays import Floats
from shieldgym.predictive.backups import Backup
from shieldgym.predictive.compiled.layout import FURTHER_OUT
from shieldgym.predictive.simulation import BROKEN, ENDED, GOES_ON, Moment, Play, Simulation
from shieldgym.predictive.terminal_set import TerminalSet
from shieldgym.predictive.tubes import Tube, Tubes

_FEW_TRIES, _MANY_TRIES, _LONGEST_OPENING = 8, 600, 4
_WORTH_MEETING = 20
"""The steps that meeting the stored plan must save, to pay for comparing two snapshots."""


class Margin(NamedTuple):
    """How a plan is played where one play does not foretell the real steps."""

    draws: int
    """It must pass under this many draws of the noise."""
    hold: int
    """Under the first draw, the wanted action is held for this many steps. An agent that keeps
    pushing would otherwise find the action that passes by luck."""
    clearance: Floats | None = None
    """``[step, number]``: how far the noise may take a run from its play, in each variable and then
    each number of the info that the rule reads. The rule's conditions on those must hold that far
    to each side. The last row is also for all later steps."""
    handicap: int | None = None
    """Under the second draw, one in this many of the backup's actions is reversed. So a plan has
    force to spare, even where the rule has no limit that it could be kept clear of."""


@dataclass(frozen=True, eq=False)
class Recovery:
    """The ways back to safety that a predictive shield knows."""

    backups: tuple[Backup, ...]
    """The first is the one that holds the terminal set. The others hand over to it."""
    terminal: TerminalSet | None
    """With none, a plan is played to the episode's end."""
    horizon: int
    """A plan that has not arrived after this many steps of its backup does not pass."""
    margin: Margin | None = None
    """None if the twin foretells each step exactly."""
    on_intervals: bool = False
    """Whether plans are played over all of the noise at once, in place of the margin's draws."""
    tries: int = 1
    """How many points between the stored action and a forbidden one of a `Box` are tried."""
    hopeless: float | None = None
    """The play of a wanted action is given up beyond this level of the terminal set, or beyond
    `FURTHER_OUT` times the level at its start if that is more. Hardly any comes back from there."""


class Plan(NamedTuple):
    """Some actions in order, and after them a backup."""

    actions: Sequence[Any]
    then: Backup
    states: Sequence[Floats] = ()
    """The state after each action if the twin foretells it; or on intervals, ``(k, 2)`` bounds."""
    maker: Backup | None = None
    """The backup that the plan was played with."""

    def rest(self) -> "Plan":
        """After its first action."""
        return self._replace(actions=self.actions[1:], states=self.states[1:])


class Planner:
    """Plays plans in a simulation."""

    def __init__(
        self, simulation: Simulation, recovery: Recovery, tubes: Tubes | None = None
    ) -> None:
        self.simulation, self.recovery, self.tubes = simulation, recovery, tubes

    def find(
        self, moment: Moment, first: Sequence[Any], stored: Plan | None = None, quick: bool = False
    ) -> Plan | None:
        """A plan that starts with the action in ``first``, if any, and passes.

        The backup of the ``stored`` plan is tried first, but for the terminal set's own within
        that set. With ``quick`` no other is.
        """
        backups = list(self.recovery.backups)
        terminal = self.recovery.terminal
        is_outside = terminal is None or not terminal.level(moment.state) <= 1
        if stored is not None and stored.maker in backups and is_outside:
            backups.insert(0, backups.pop(backups.index(stored.maker)))
        for backup in backups[: 1 if quick else None]:
            if self.tubes is not None:
                if (tube := self._on_intervals(moment, first, backup, self.tubes)) is not None:
                    return Plan(tube.actions, self.terminal_backup, tube.boxes, backup)
            elif self.recovery.margin is None:
                play = self.play(moment, first, backup, stored)
                if play.passed:
                    return Plan(play.actions, self.terminal_backup, play.states, backup)
                if len(play.actions) <= len(first):
                    break  # The action itself breaks the rule, whatever comes after it.
            elif self._passes_with_margin(moment, first, backup, self.recovery.margin):
                return Plan(first, backup, (), backup)
        return None

    def search(self, moment: Moment) -> Plan | None:
        """For a moment from which no backup passes: one that does after a few other actions.

        A start in the tail of its distribution is the usual case. Half of the tries are random, and
        the others vary the one that has lasted longest.
        """
        controls, rng = self.simulation.controls, np.random.default_rng(0)
        patient = Planner(self.simulation, replace(self.recovery, hopeless=None), self.tubes)
        best, longest = np.zeros((1, controls.size)), 0
        for turn in range(_FEW_TRIES if self.simulation.player is None else _MANY_TRIES):
            outputs = rng.uniform(-1, 1, (1 + turn // 2 % _LONGEST_OPENING, controls.size))
            if turn % 2:
                outputs = np.vstack([best, 0 * outputs[:1]])[: 2 * _LONGEST_OPENING]
                outputs = outputs + rng.normal(0, rng.choice([0.05, 0.2]), outputs.shape)
            first = [*map(controls.action, outputs)]
            if (plan := patient.find(moment, first)) is not None:
                return plan
            if (lasted := len(patient.play(moment, first, self.terminal_backup).actions)) > longest:
                best, longest = outputs, lasted
        return None

    def _on_intervals(
        self, moment: Moment, first: Sequence[Any], backup: Backup, tubes: Tubes
    ) -> Tube | None:
        self.simulation.go(moment)
        limits = self.recovery.horizon, self.simulation.twin.steps_left
        return tubes.play(
            moment.state, first, (backup, self.terminal_backup), self.recovery.terminal, limits
        )

    def _passes_with_margin(
        self, moment: Moment, first: Sequence[Any], backup: Backup, margin: Margin
    ) -> bool:
        if not (held := self.play(moment, [*first] * margin.hold, backup)).passed:
            return False
        for draw in range(1, margin.draws):
            if draw > 1 or (margin.clearance is None and margin.handicap is None):
                passed = self.play(moment, first, backup).passed
            else:
                passed = self._passes_clear(moment, first, backup, margin, len(held.actions))
            if not passed:
                return False
        return True

    def _passes_clear(
        self, moment: Moment, first: Sequence[Any], backup: Backup, margin: Margin, steps: int
    ) -> bool:
        """A handicapped backup need not arrive. It must last as long as the first play did."""
        with self.simulation.measuring() as measured:
            if margin.handicap is None:
                passed = self.play(moment, first, backup).passed
            else:
                play = self._in_python(moment, first, backup, None, steps, margin.handicap)
                passed = play.verdict is not BROKEN
        if not passed or (clearance := margin.clearance) is None:
            return passed
        measures = np.array(measured)
        widths = clearance[np.arange(len(measures)).clip(max=len(clearance) - 1)]
        axes = np.eye(widths.shape[1])[widths.any(axis=0), None]
        around = np.concatenate([measures + axes * widths, measures - axes * widths])
        return self.simulation.step_judge.are_clear(around.reshape(-1, widths.shape[1]).T)

    def play(
        self, moment: Moment, first: Sequence[Any], backup: Backup, stored: Plan | None = None
    ) -> Play:
        """Play the actions in ``first``, and then the backup. The twin stays where that stops.

        ``stored`` is a plan from the same moment that has passed. A play that meets it is done.
        """
        player, recovery = self.simulation.player, self.recovery
        backups, limits = (backup, self.terminal_backup), (recovery.horizon, recovery.hopeless)
        played = player and player.play(moment, first, backups, recovery.terminal, *limits)
        return played or self._in_python(moment, first, backup, stored, recovery.horizon)

    def _in_python(
        self,
        moment: Moment,
        first: Sequence[Any],
        backup: Backup,
        stored: Plan | None,
        horizon: int,
        handicap: int | None = None,
    ) -> Play:
        simulation, terminal = self.simulation, self.recovery.terminal
        terminal_backup, hopeless = self.terminal_backup, math.inf
        if first and terminal is not None and self.recovery.hopeless is not None:
            hopeless = max(self.recovery.hopeless, FURTHER_OUT * terminal.level(moment.state))
        step, controls = simulation.step, simulation.controls
        actions: list[Any] = []
        states: list[Floats] = []
        given, inside = len(first), 0
        handover = given + (math.inf if backup.steps is None else backup.steps)
        # Only listed actions ever lead to the very same state by another way.
        known = stored.states[:-_WORTH_MEETING] if stored and controls.listed else ()
        simulation.go(moment)
        for count in range(given + horizon):
            if count < given:
                action = first[count]
            else:
                backup = terminal_backup if count >= handover else backup
                action = backup.act(simulation.state, simulation.observation, controls)
                if handicap and (count - given) % handicap == 0 and not inside:
                    action = controls.action(-controls.output(action))
            memory, verdict = simulation.memory, step(action)
            actions.append(action)
            states.append(state := simulation.state)
            if verdict is not GOES_ON:
                return Play(verdict is ENDED, verdict, actions, states)
            if 2 * count < len(known) and (known[count] == state).all():
                assert stored is not None
                if self._meets(moment, stored.actions[: count + 1]):
                    actions += stored.actions[count + 1 :]
                    return Play(True, verdict, actions, [*states, *stored.states[count + 1 :]])
                known = ()
            if count < given or terminal is None:
                continue
            if (level := terminal.level(state)) > hopeless:
                break
            if level <= 1 and self._rests(memory, terminal):
                inside, backup = inside + (backup is terminal_backup), terminal_backup
                if inside >= terminal.dwell:
                    return Play(True, verdict, actions, states)
            else:
                inside, backup = 0, terminal_backup if 1 < level <= backup.level else backup
        return Play(False, GOES_ON, actions, states)

    @property
    def terminal_backup(self) -> Backup:
        """The backup that holds the terminal set."""
        return self.recovery.backups[0]

    def _rests(self, before: Floats, terminal: TerminalSet) -> bool:
        """Whether the rule's memory is one of the terminal set's, and no total has moved."""
        if not self.simulation.step_judge.remembers:
            return True
        memory = self.simulation.memory
        return memory[0] in terminal.monitor_states and np.array_equal(memory[1:], before[1:])

    def _meets(self, moment: Moment, actions: Sequence[Any]) -> bool:
        """Whether these actions lead to where the twin is. The state may not be all that it has."""
        simulation = self.simulation
        here, saved = simulation.here(), simulation.twin.save()
        simulation.go(moment)
        broke = any(simulation.step(action) is BROKEN for action in actions)
        memory, there = simulation.memory, simulation.twin.save()
        simulation.go(here)
        same = np.array_equal(here.memory, memory) and are_equal(saved, there)
        return same and not broke
