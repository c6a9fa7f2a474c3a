"""A trial under way: its episodes, with all that the shield and the rule remember of them."""

import copy
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from shieldgym.arrays import Bools, Floats, Ints
from shieldgym.evaluation.episodes import Episodes, Options, Played
from shieldgym.evaluation.judge import Judge
from shieldgym.evaluation.trial import Trial
from shieldgym.evaluation.view import View
from shieldgym.models.compiled import CompiledModel
from shieldgym.wrappers.choices import combine
from shieldgym.wrappers.memory import BatchMemory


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


class Runs:
    """Does a `ShieldWrapper`'s work for a whole batch, and judges each step.

    ``masks`` has the actions allowed now, and ``empty`` the runs where really there are none.
    ``labels`` and ``safe`` are the shield's own answers.
    """

    def __init__(self, trial: Trial, episodes: Episodes, key: tuple[int, ...]) -> None:
        self._trial, self.episodes = trial, episodes
        count = len(episodes.states)
        self.numbers = np.arange(count)
        self._judge = Judge(trial.safety, count)
        # An agent may observe the memory of another shield than the one that it acts under.
        shields = {id(shield): shield for shield in (trial.shield, trial.observed) if shield}
        self._memories = [BatchMemory(shield, count) for shield in shields.values()]
        self._remembering: list[Judge | BatchMemory] = [self._judge, *self._memories]
        self._guard = copy.copy(trial.guard)
        if self._guard:
            self._guard.seed(key)
        self._look()

    def features(self) -> Floats | None:
        """The memory that the agent observes, if any."""
        return self._memories[-1].features() if self._trial.observed else None

    def step(self, columns: Ints | None, chosen: Any = None, replace: bool = True) -> Tick:
        """Step each run. The policy has ``chosen`` actions, which are these ``columns``.

        Where the environment holds the shield itself, they reach it as they are.
        """
        trial, guard, count = self._trial, self._guard, len(self.numbers)
        replaced: Any = np.zeros(count, bool)
        if columns is not None and replace and not trial.direct:
            columns, replaced = self._within_masks(columns, chosen)
        if columns is not None and chosen is None and trial.direct:
            chosen = trial.choices.agent_actions(columns)
        lost, outside = np.array(self.empty), np.asarray(self.labels == -2)
        played = self.episodes.step(columns, chosen if trial.direct else None)
        steps, truncated = played.steps, played.truncated
        rewards, costs = steps.rewards, steps.costs
        unsafe, ran = self._follow(played, columns, lost, outside)
        self._look()
        lost |= self.empty & ~steps.terminated
        outside |= (self.labels == -2) & ~steps.terminated
        if guard and guard.on_empty == "truncate":
            truncated = truncated | (lost & ~steps.terminated)
        if guard and guard.penalty:
            rewards = rewards - guard.penalty * replaced
            costs = costs if isinstance(trial.env.unwrapped, CompiledModel) else -rewards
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
        )

    def keep(self, which: Bools) -> None:
        self.episodes.keep(which)
        for part in self._remembering:
            part.keep(which)
        for name in ("numbers", "labels", "safe", "masks", "empty"):
            setattr(self, name, getattr(self, name)[which])

    def restart(self, which: Bools, options: Options = None) -> None:
        self.episodes.restart(which, options)
        for part in self._remembering:
            part.restart(which)
        self._look()

    def notice_jumps(self) -> bool:
        """Look again if a state was set from outside, and say so."""
        known = self.episodes.states
        self.episodes.refresh()
        if jumped := known.tobytes() != self.episodes.states.tobytes():
            self._look()
        return jumped

    def _within_masks(self, columns: Ints, chosen: Any) -> tuple[Ints, Bools]:
        masks, choices = self.masks, self._trial.choices
        replaced = ~masks.ravel().take(np.arange(len(masks)) * masks.shape[1] + columns)
        if not replaced.any():
            return columns, replaced
        if chosen is None or not choices.continuous:
            chosen = choices.agent_actions(columns)
        if self._guard is None or self._guard.replacement == "first":
            return np.where(replaced, choices.fallback(chosen, masks), columns), replaced
        chosen = np.reshape(chosen, (len(masks), *(choices.space.shape or ())))[replaced]
        columns = columns.copy()
        states = self.episodes.states[replaced]
        columns[replaced] = self._guard.replace(states, masks[replaced], chosen)
        return columns, replaced

    def _follow(
        self, played: Played, columns: Ints | None, lost: Bools, outside: Bools
    ) -> tuple[Bools, Ints]:
        """Go through the unwrapped environments' own steps: which are unsafe, and what ran."""
        unsafe = played.steps.unsafe.copy()
        ran = np.zeros(len(unsafe), np.int64) if columns is None else columns.copy()
        for turn, (rows, step) in enumerate(played.moves):
            if turn and self._trial.shield:
                labels, safe = self._memories[0].look(step.before, rows)
                lost[rows] |= ~safe.any(axis=1)
                outside[rows] |= labels == -2
            unsafe[rows] |= self._judge.unsafe(step, rows)
            ran[rows] = step.actions
            for memory in self._memories:
                memory.follow(step, rows)
        if played.restarted is not None:
            for part in self._remembering:
                part.restart(played.restarted)
        if played.moved is not None and played.moved.any():
            states = played.steps.states[played.moved]
            unsafe[played.moved] |= ~self._trial.safety.of_states(states.T)
        return unsafe, ran

    def _look(self) -> None:
        trial, states = self._trial, self.episodes.states
        answers = [memory.look(states) for memory in self._memories]
        if trial.shield is not None:
            self.labels, self.safe = answers[0]
        else:
            self.labels = np.zeros(len(states), np.int64)
            self.safe = np.ones((len(states), trial.n_offered), bool)
        own = self.episodes.own_masks()
        if trial.direct and own is not None:
            self.masks, self.empty = own, ~self.safe.any(axis=1)
        else:
            self.masks, self.empty = combine(self.safe, own)


def run(trial: Trial, episodes: Episodes, key: tuple[int, ...]) -> Iterator[Tick]:
    """Step the episodes until each has ended, is unsafe, or has taken `Trial.max_steps`."""
    rng, runs = np.random.default_rng((*key, 2)), Runs(trial, episodes, key)
    notes: dict[str, Any] = {}
    for step in range(trial.max_steps):
        before, bare, memory = episodes.states, episodes.observations(), runs.features()
        seen = trial.display.batch(bare, memory, runs.masks) if trial.display else bare
        chosen = trial.policy(
            View(before, seen, runs.masks, step, rng, bare, memory, runs.numbers, notes)
        )
        columns = None if trial.direct else trial.choices.any_columns(chosen, len(before))
        # With no shield, nothing in the user's own loop would replace an action.
        tick = runs.step(columns, chosen, replace=trial.shield is not None)
        if step == 0:
            unsafe = tick.unsafe | ~trial.safety.of_states(before.T)
            tick = tick._replace(unsafe=unsafe, lost=tick.lost | unsafe)
        yield tick
        going = ~(tick.unsafe | tick.terminated | tick.truncated)
        if not going.any():
            return
        if not going.all():
            runs.keep(going)
