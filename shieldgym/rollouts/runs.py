"""The loop that runs a batch of episodes: each step is guarded, taken and judged."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from shieldgym.adapters.safety import Safety
from shieldgym.arrays import Bools, Floats, Ints
from shieldgym.rollouts.episodes import Episodes, Options, Played
from shieldgym.rollouts.judge import Judge
from shieldgym.shields.base import Shield
from shieldgym.shields.spec import ShieldSpec
from shieldgym.spec.actions import Actions
from shieldgym.spec.variables import Variable
from shieldgym.wrappers.constant_checks import ConstantChecks
from shieldgym.wrappers.guards import Guard
from shieldgym.wrappers.step_recorder import Recorded

Chooser = Callable[[int], tuple[Ints | None, Any]]
"""From a step's number to the columns and the wanted actions, as `Runs.step` takes them."""


class NoShield(Shield):
    """Allows everything, so that runs without a shield need no loop of their own."""

    def __init__(self, variables: tuple[Variable, ...], n_actions: int) -> None:
        super().__init__(ShieldSpec(variables, Actions.named([*map(str, range(n_actions))])))

    def allowed(self, states: Floats, memory: Floats) -> Bools:
        return np.ones((len(states), self.n_actions), bool)

    def look(self, states: Floats, memory: Floats) -> tuple[Ints, Bools]:
        return np.zeros(len(states), np.int64), self.allowed(states, memory)

    def document(self) -> dict[str, Any]:
        raise NotImplementedError


class Tick(NamedTuple):
    """One step of the runs that are still going."""

    runs: Ints
    """Their numbers within the batch."""
    actions: Ints
    """The columns of the actions that ran, after any replacement. Of several, the last."""
    replaced: Ints | Bools
    """How many actions the shield replaced."""
    after: Floats
    rewards: Floats
    costs: Floats
    durations: Floats | float
    unsafe: Bools
    terminated: Bools
    truncated: Bools | bool
    lost: Bools
    """Whether the step is unsafe, or meets a state where nothing is allowed."""
    outside: Bools
    """Whether it meets a state outside the shield's grid."""
    points: Any = None
    """The actions that ran, where they are points of a `Box` that the shield does not list."""


class Runs:
    """Episodes under a guard, with a judge of each step that does not trust the guard.

    ``observed`` is the guard whose memory the policy sees. With ``direct``, actions reach the
    environments as they are, since their wrappers map them or hold the shield.
    """

    _constants: ConstantChecks | None = None
    _offered: Bools | None = None
    """The environments' own masks, where they are offered in place of the guard's."""

    def __init__(
        self,
        episodes: Episodes,
        guard: Guard,
        safety: Safety,
        observed: Guard | None = None,
        direct: bool = False,
        constants: ConstantChecks | None = None,
    ) -> None:
        self._constants = constants
        self.episodes, self.guard, self._safety = episodes, guard, safety
        self._observed, self._direct = observed, direct
        self._guards = [guard] if observed is None or observed is guard else [guard, observed]
        self.numbers = np.arange(len(episodes.states))
        self._judge = Judge(safety, len(self.numbers))
        self._follow_resets(episodes.first_reset)
        self._look()

    @property
    def masks(self) -> Bools:
        """The actions that the policy is offered now."""
        return self.guard.masks if self._offered is None else self._offered

    def features(self) -> Floats | None:
        """The memory that the agent observes, if any."""
        return self._observed.features() if self._observed else None

    def play(self, choose: Chooser, max_steps: int, replace: bool = True) -> Iterator[Tick]:
        """Step the episodes until each has ended, is unsafe, or has taken ``max_steps``."""
        starts = self.episodes.states
        for step in range(max_steps):
            tick = self.step(*choose(step), replace)
            if step == 0:
                unsafe = tick.unsafe | ~self._safety.of_states(starts.T)
                tick = tick._replace(unsafe=unsafe, lost=tick.lost | unsafe)
            yield tick
            going = ~(tick.unsafe | tick.terminated | tick.truncated)
            if not going.any():
                return
            if not going.all():
                self.keep(going)

    def step(self, columns: Ints | None, wanted: Any = None, replace: bool = True) -> Tick:
        """Step each run. The policy has chosen the ``wanted`` actions, in these ``columns``."""
        guard, options = self.guard, self.guard.enforcement
        replaced: Any = np.zeros(len(self.numbers), bool)
        points = None
        if columns is not None and replace and not self._direct:
            wanted = options.choices.as_batch(wanted, len(columns))
            columns, replaced, points = guard.correct(columns, wanted)
        elif columns is not None:
            points = options.choices.within(columns, wanted)
        if columns is not None and wanted is None and self._direct:
            wanted = options.choices.agent_actions(columns)
        lost, outside = guard.empty.copy(), guard.outside
        if self._constants is not None:
            self._constants.step()
        played = self.episodes.step(columns, wanted if self._direct else points)
        steps, truncated = played.steps, played.truncated
        rewards, costs = steps.rewards, steps.costs
        unsafe, ran = self._follow(played, columns, lost, outside)
        self._look(steps.terminated | unsafe)
        lost |= guard.empty
        outside |= guard.outside & ~steps.terminated
        if options.on_empty == "truncate":
            truncated = truncated | (lost & ~steps.terminated)
        if options.penalty:
            rewards = rewards - options.penalty * replaced
            costs = costs if self.episodes.reports_costs else -rewards
        return Tick(
            runs=self.numbers,
            actions=ran,
            replaced=replaced if played.replaced is None else played.replaced,
            after=steps.states,
            rewards=rewards,
            costs=costs,
            durations=steps.durations,
            unsafe=unsafe,
            terminated=steps.terminated,
            truncated=truncated,
            lost=lost | unsafe,
            outside=outside,
            points=points,
        )

    def restart(self, which: Bools, options: Options = None) -> None:
        self._follow_resets(self.episodes.restart(which, options))
        self._look()

    def notice_jumps(self) -> bool:
        """Look again if a state was set from outside, and say so."""
        known = self.episodes.states
        self.episodes.refresh()
        if jumped := known.tobytes() != self.episodes.states.tobytes():
            self._look()
        return jumped

    def _follow_resets(self, recorded: Recorded) -> None:
        """Steps that wrappers take in a reset are remembered, but they are not the policy's."""
        for rows, step in recorded.moves:
            self._judge.unsafe(step, rows)
        if recorded.restarted is not None:
            self._judge.restart(recorded.restarted)
            if self._constants is not None:
                self._constants.start(recorded.restarted)
        for rows, step in recorded.opening:
            self._judge.unsafe(step, rows)
        for guard in self._guards:
            guard.follow(recorded)

    def keep(self, which: Bools) -> None:
        """Drop the other runs."""
        self.episodes.keep(which)
        self._judge.keep(which)
        if self._constants is not None:
            self._constants.keep(which)
        for guard in self._guards:
            guard.keep(which)
        self.numbers = self.numbers[which]
        self._offered = None if self._offered is None else self._offered[which]

    def _follow(
        self, played: Played, columns: Ints | None, lost: Bools, outside: Bools
    ) -> tuple[Bools, Ints]:
        """Go through the unwrapped environments' own steps: which are unsafe, and what ran."""
        unsafe = played.steps.unsafe.copy()
        ran = np.zeros(len(unsafe), np.int64) if columns is None else columns.copy()
        for turn, (rows, step) in enumerate(played.recorded.moves):
            if turn:
                safe, beyond = self.guard.in_passing(step.before, rows)
                lost[rows] |= ~safe.any(axis=1)
                outside[rows] |= beyond
            unsafe[rows] |= self._judge.unsafe(step, rows)
            ran[rows] = step.actions
            for guard in self._guards:
                guard.observe(step, rows)
        if played.recorded.restarted is not None:
            self._follow_resets(played.recorded._replace(moves=()))
        if played.hides_end:
            self.guard.checks.going_on(hidden=True)
        if played.moved is not None and played.moved.any():
            states = played.steps.states[played.moved]
            unsafe[played.moved] |= ~self._safety.of_states(states.T)
        return unsafe, ran

    def _look(self, ended: Bools | None = None) -> None:
        own, states = self.episodes.own_masks(), self.episodes.states
        for guard in self._guards:
            if guard.sees:
                guard.see(self.episodes.each_observation())
            guard.look(states, own if guard is self.guard and not self._direct else None, ended)
        self._offered = own if self._direct else None

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if "_trial" not in state:
            return
        # Release 2 kept the memories here, and no guard.
        old = vars(self).copy()
        vars(self).clear()
        vars(self).update(vars(old["_trial"].runs(old["episodes"], (0,), warns=True)))
        self._judge = old["_judge"]
        if old["_guard"] is not None:
            self.guard.enforcement = old["_guard"].relaxed(warns=True)
        guards = self._guards[-len(old["_memories"]) :]
        for guard, memory in zip(guards, old["_memories"], strict=False):
            guard._memory = memory
        self._look()
