"""The guard of one run under a predictive shield, whose usual step is one call of a kernel.

`PredictiveGuard` takes a step's decision in about a hundred microseconds of Python, which is more
than a compiled play. So this one borrows its plan, and hands it back for anything unusual.
"""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from shieldgym.adapters.layers import Env
from shieldgym.arrays import Floats
from shieldgym.predictive.compiled import decision
from shieldgym.predictive.compiled.decision import ALLOWED, LENGTH, POSITION, REPLACED, decide
from shieldgym.predictive.compiled.player import Seat
from shieldgym.predictive.guard import PredictiveGuard
from shieldgym.predictive.guarded_run import Run
from shieldgym.predictive.planner import Plan
from shieldgym.predictive.rhythm import LONGEST
from shieldgym.shields.base import Shield
from shieldgym.wrappers.enforcement import Enforcement
from shieldgym.wrappers.single_guard import SingleGuard

_ARRAY = np.ndarray


class _BorrowedPlan:
    """A run's plan in the kernel's arrays. It is made after a `correct`, for the coming state."""

    def __init__(self, run: Run, seat: Seat, dtype: Any) -> None:
        assert run.follower is not None
        assert run.player is not None
        assert run.expected is not None
        self.follower, self.player, self.seat, self.dtype = run.follower, run.player, seat, dtype
        recovery, plan = self.follower.planner.recovery, self.follower.plan
        assert plan is not None
        controls, size = self.follower.planner.simulation.controls, len(run.expected)
        self.recovery, width = recovery, controls.size
        rows = max(recovery.horizon + LONGEST, len(plan.actions)) + 1
        self._rows = [np.zeros((rows, columns)) for columns in (size, width, size, width)]
        numbers = np.append(np.zeros(3 * width + size), recovery.hopeless or np.inf)
        self.wanted, self.ran, self.state = np.split(numbers, np.cumsum([width, width, size]))[:3]
        self._rows[0][1 : len(plan.states) + 1] = plan.states
        self._rows[1][: len(plan.actions)], self.state[:] = plan.actions, run.expected
        maker = recovery.backups.index(plan.maker) if plan.maker in recovery.backups else 0
        terminal = 0 if recovery.terminal is None else recovery.terminal.packed.address
        entries = [*(x.ctypes.data for x in self._rows), 0, len(plan.actions), maker, 0]
        entries += numbers.ctypes.data, terminal, recovery.horizon, recovery.tries
        entries += len(recovery.backups), *(x.packed.address for x in recovery.backups)  # type: ignore[union-attr]
        self.numbers = np.concatenate([seat.machine, entries])
        self.entries, self.binding = self.numbers.data, seat.binding

    def hand_back(self) -> None:
        entries, by_address = self.entries, {x.ctypes.data: x for x in self._rows}
        states, actions = (by_address[entries[x]] for x in (decision.STATES, decision.ACTIONS))
        first, last = entries[POSITION], entries[LENGTH]
        self.follower.plan = Plan(
            self.player.actions_in(actions[first:last]),
            self.recovery.backups[0],
            list(states[first + 1 : last + 1].copy()),
            self.recovery.backups[entries[decision.MAKER]],
        )
        self.follower.planner.simulation.steps += entries[decision.PLAYED]


class SinglePredictiveGuard(SingleGuard):
    """It decides as the guard of a batch does."""

    _batch: PredictiveGuard
    _borrowed: _BorrowedPlan | None = None

    def __init__(self, shield: Shield, enforcement: Enforcement, env: Env) -> None:
        super().__init__(shield, enforcement, env)
        self._run, self._shape = self._batch.runs[0], env.action_space.shape
        self._dtype = env.action_space.dtype
        self._may_borrow = shield.spec.actions.is_open and len(self._shape or ()) == 1
        self._has_looked = True
        """Whether it has seen where the last action led. If not, that step may have raised."""

    @property
    def memory(self) -> Floats:
        return super().memory

    @memory.setter
    def memory(self, saved: ArrayLike) -> None:
        self._hand_back()
        self._batch.memory = saved

    def start(self) -> None:
        self._hand_back()
        super().start()

    def look(self, state: list[float], own: Any = None, ended: bool = False) -> None:
        borrowed = self._borrowed
        if borrowed is not None and not ended and state == borrowed.state.tolist():
            self.state, self._has_looked = state, True
            return
        self._hand_back()
        self._has_looked = True
        super().look(state, own, ended)

    def correct(self, wanted: Any) -> tuple[int, bool]:
        if not self._has_looked:
            self._hand_back()
            self._run.forget()
            self.look(self.state)
        borrowed, run = self._borrowed, self._run
        if (
            borrowed is not None
            and type(wanted) is _ARRAY
            and wanted.dtype is borrowed.dtype
            and wanted.shape == self._shape
            and borrowed.entries[POSITION] < borrowed.entries[LENGTH]
            and (left := run.steps_left()) != 0
            and self._batch.listener is None
            and borrowed.seat.is_ready()
            and borrowed.seat.binding is borrowed.binding
        ):
            borrowed.wanted[:] = wanted
            given = borrowed.follower.rhythm.steps_to_judge(borrowed.wanted.tobytes())
            result = decide(borrowed.numbers, given, left or -1)
            if result != decision.NOT_A_NUMBER:
                self.point = wanted if result == ALLOWED else borrowed.ran.astype(self._dtype)
                self._has_looked = False
                return 0, result == REPLACED
        self._hand_back()
        answer = super().correct(wanted)
        self._has_looked = False
        self._borrow(wanted)
        return answer

    def _borrow(self, wanted: Any) -> None:
        run, follower = self._run, self._run.follower
        if not self._may_borrow or run.player is None or follower is None or run.expected is None:
            return
        plan, backups = follower.plan, follower.planner.recovery.backups
        is_usual = (
            plan is not None
            and len(plan.actions) == len(plan.states) > 0
            and plan.actions[0].dtype == self._dtype
            and type(wanted) is _ARRAY
            and wanted.dtype.kind == "f"
            and self.enforcement.takes_first
            and self._batch.listener is None
            and run.player.can_play(backups)
        )
        seat = run.player.seat(run.env.unwrapped, [wanted]) if is_usual else None
        # The kernel plays a replacement by the code for the wanted action's type of number.
        if seat is not None and seat.given.code.address == seat.step.code.address:
            self._borrowed = _BorrowedPlan(run, seat, wanted.dtype)

    def _hand_back(self) -> None:
        """Leave the batch's guard as if it had taken all the decisions."""
        if (borrowed := self._borrowed) is None:
            return
        self._borrowed, run = None, self._run
        borrowed.hand_back()
        run.expected, run.has_acted = borrowed.state.copy(), True
        if self._has_looked:
            self._batch.look(np.array([self.state]))

    def __getstate__(self) -> dict[str, Any]:
        self._hand_back()
        return vars(self)
