"""Keeps one run's invariant: a stored plan was played out in the twin, and was safe."""

from typing import Any

import numpy as np

from shieldgym.arrays import Bools, Floats
from shieldgym.predictive.planner import Plan, Planner
from shieldgym.predictive.rhythm import Rhythm
from shieldgym.predictive.simulation import BROKEN, Moment


class PlanFollower:
    """For each step, call `arrive`, then `allows` or `replace` as needed, then `commit`.

    If `hear` is told each wanted action first, one that the agent holds is judged once for all its
    steps.
    """

    def __init__(self, planner: Planner, plan: Plan | None = None, age: int = 0) -> None:
        self.planner, self.plan = planner, plan
        """It holds from the present moment. None if no plan has passed."""
        self.age = age
        """How many steps the plan's backup has taken."""
        self.rhythm, self.judged_steps = Rhythm(), 1
        """For how many steps the wanted action is judged now. It is 0 if that was done before."""
        self._has_searched = False
        self._moment: Moment | None = None
        self._tried: dict[bytes, Plan | None] = {}

    def forget(self) -> None:
        """Drop the plan, as at a reset or once the state has been set from outside."""
        self.plan, self.age, self.rhythm = None, 0, Rhythm()
        self._has_searched = False

    def arrive(self, moment: Moment) -> bool:
        """Stand at a moment. Returns whether there is a plan from it."""
        self._moment, self._tried = moment, {}
        if self.plan is None:
            self.plan, self.age = self.planner.find(moment, []), 0
            for action in self.planner.simulation.controls.listed:
                self.plan = self.plan or self.planner.find(moment, [action])
            if self.plan is None and not self._has_searched:
                self.plan = self.planner.search(moment)
        self._has_searched = self.plan is None  # It is too slow to repeat at each step.
        return self.plan is not None

    def hear(self, wanted: Any) -> None:
        self.judged_steps = self.rhythm.steps_to_judge(_key(wanted))

    def stored_action(self) -> Any:
        """The plan's next action. With no plan, the first backup's is the best that is known."""
        plan, moment, planner = self.plan, self._moment, self.planner
        assert moment is not None
        if plan is not None and plan.actions:
            return plan.actions[0]
        backup = planner.terminal_backup if plan is None else plan.then
        if plan is not None and backup is not planner.terminal_backup:
            terminal = planner.recovery.terminal
            has_arrived = terminal is not None and terminal.level(moment.state) <= backup.level
            if has_arrived or (backup.steps is not None and self.age >= backup.steps):
                self.plan = plan._replace(then=(backup := planner.terminal_backup))
        return backup.act(moment.state, moment.observation, planner.simulation.controls)

    def allows(self, action: Any, quick: bool = False) -> bool:
        """Whether the action may run. The answer stays the same until the next moment."""
        assert self._moment is not None
        if _key(action) == _key(self.stored_action()):
            return True
        if not self.judged_steps and self.plan is not None:
            return False
        if (key := _key(action)) not in self._tried:
            first = [action] * max(self.judged_steps, 1)
            self._tried[key] = self.planner.find(self._moment, first, self.plan, quick)
        return self._tried[key] is not None

    def mask(self) -> Bools:
        """Which of the listed actions may run."""
        return np.array([self.allows(action) for action in self.planner.simulation.controls.listed])

    def replace(self, wanted: Any) -> Any:
        """In place of a forbidden action: the nearest that is found to pass, or the stored one."""
        controls, best = self.planner.simulation.controls, self.stored_action()
        if controls.actions.space == "box" and controls.listed:
            gaps = np.square(np.array(controls.actions.values) - np.ravel(wanted)).sum(axis=1)
            return next(filter(self.allows, (controls.listed[i] for i in gaps.argsort())))
        stored, low, high = best, 0.0, 1.0
        for _ in range(0 if controls.listed else self.planner.recovery.tries):
            share = (low + high) / 2
            if self.allows(action := controls.between(stored, wanted, share), quick=True):
                best, low = action, share
            else:
                high = share
        return best

    def commit(self, action: Any) -> Floats | None:
        """Take note that an allowed action runs. Returns the state that it leads to, if known."""
        if (found := self._tried.get(_key(action))) is not None:
            self.plan, self.age = found, 0
        elif self.plan is not None and not self.plan.actions:
            self._renew(self.plan)
        if (plan := self.plan) is None:
            return None
        self.plan, self.age = plan.rest(), self.age + (not plan.actions)
        return plan.states[0] if plan.states else None

    def _renew(self, plan: Plan) -> None:
        """Within the terminal set, go on looking ahead. That set was only validated by trials."""
        assert self._moment is not None
        if self.planner.recovery.margin is None:
            play = self.planner.play(self._moment, [self.stored_action()], plan.then)
            if play.verdict is BROKEN:
                self.plan = None
            else:
                self.plan = plan._replace(actions=play.actions, states=play.states)


def _key(action: Any) -> bytes:
    return np.asarray(action, np.float64).tobytes()
