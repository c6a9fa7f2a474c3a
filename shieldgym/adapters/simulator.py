"""The interface of every simulator: a batch of states and an action give their successors."""

import contextlib
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from shieldgym.arrays import Bools, Floats, Ints
from shieldgym.models.compiled import CompiledModel
from shieldgym.models.model_program import model_program
from shieldgym.models.noise import Noise
from shieldgym.runtime.fingerprints import fingerprint
from shieldgym.spec.actions import Actions
from shieldgym.spec.expression import Expression
from shieldgym.spec.variables import Variable
from shieldgym.tracing.programs.program import NotTraceable, Program


class Outcome(NamedTuple):
    """The results of N simulated steps. Here and in all of synthesis, states are ``(k, N)``."""

    states: Floats
    reward: Floats | None = None
    terminated: Bools | None = None
    used: Ints | None = None
    """Bit i is set where noise variable i was read. None if the randomness is not declared."""
    info: Floats | None = None
    """A row for each of the simulator's ``info_names``, if it has any."""


class Simulator(ABC):
    """Simulates single steps from any state."""

    way: str
    """``compiled``, ``table``, ``traced``, ``hook``, ``function`` (as ``simulate``) or ``step``."""
    noise: tuple[Noise, ...] | None = None
    """The declared noise, or None if the model draws its own.

    Where actions are ranges, the last variables are the shares that pick a point of the range.
    """
    info_names: tuple[str, ...] = ()
    """The numbers of a step's info that it reports, by their names in a rule."""
    domain: Expression | None = None
    goal: Expression | None = None
    whole: tuple[bool, ...] | None = None
    """Which entries of the state are always whole numbers, if the code shows that."""
    listed_starts: Floats | None = None
    """Every start state, if the model lists them. ``starts`` has only some draws."""

    def __init__(self, variables: tuple[Variable, ...], actions: Actions, starts: Floats) -> None:
        self.variables = variables
        self.actions = actions
        self.starts = starts
        """``(n, k)`` start states; none if the environment does not show its state."""

    @property
    def output_names(self) -> list[str]:
        """What a step gives, by the names that a rule has for it."""
        return [*(v.name for v in self.variables), "reward", "terminated", *self.info_names]

    @abstractmethod
    def step(self, states: Floats, action: int, noise: Floats) -> Outcome:
        """Simulate an action, by its index, with ``(m, N)`` declared noise."""

    @abstractmethod
    def fingerprint(self) -> str:
        """A digest that changes when the code of the dynamics does."""

    def program(self) -> Program:
        """The step as a program, which can bound a box. Raises `NotTraceable` if there is none.

        Its inputs are the state, and its noise is `noise`. Its outputs are `output_names`, as
        `step` gives them; ``terminated`` is 0 or 1.
        """
        raise NotTraceable("the simulator can only be called, not read")

    def chances(self, states: Floats, action: int, noise: Floats) -> Floats:
        """The chance of each column of noise, where every variable is a `Choice`."""
        chances = np.ones(states.shape[1])
        for variable, values in zip(self.noise or (), noise, strict=True):
            bins = variable.bins(1, 0.0)
            chances *= bins.chances[np.searchsorted(bins.lows, values)]
        return chances

    def rewards(self, states: Floats, action: int, noise: Floats) -> Floats:
        """The reward of each step, or 0 if that is not known."""
        paid = self.step(states, action, noise).reward
        return np.zeros(states.shape[1]) if paid is None else paid

    def seeded(self, key: Sequence[int]) -> contextlib.AbstractContextManager[None]:
        """Within this block, undeclared randomness depends on ``key`` alone."""
        return contextlib.nullcontext()

    def named(self, states: Floats) -> dict[str, Any]:
        """The rows of ``(k, N)`` states by name, for expressions."""
        return {variable.name: states[i] for i, variable in enumerate(self.variables)}


class CompiledSimulator(Simulator):
    """A `CompiledModel`, run without the GIL."""

    way = "compiled"

    def __init__(self, model: CompiledModel, starts: Floats, with_reward: bool) -> None:
        super().__init__(tuple(model.variables), Actions.named(model.action_names), starts)
        self.model = model
        self.noise = tuple(model.disturbances)
        self.goal = model.goal_condition
        self._with_reward = with_reward
        self._program: Program | None = None

    def step(self, states: Floats, action: int, noise: Floats) -> Outcome:
        count = states.shape[1]
        if self._with_reward:  # The cost needs the other kernel, which does not track the noise.
            steps = self.model.play(states.T, np.full(count, action), noise)
            everything = np.full(count, 2 ** len(noise) - 1, np.uint32)
            return Outcome(steps.states.T.copy(), steps.rewards, steps.terminated, everything)
        successors, used = np.empty_like(states), np.empty(count, np.uint32)
        constants = tuple(self.model.constants)
        self.model.kernels.advance(states, action, noise, constants, successors, used)
        ended = None if self.goal is None else self.goal(self.named(successors))
        return Outcome(successors, None, ended, used)

    def rewards(self, states: Floats, action: int, noise: Floats) -> Floats:
        return self.model.play(states.T, np.full(states.shape[1], action), noise).rewards

    def program(self) -> Program:
        if self._program is None:
            self._program = model_program(self.model, self._with_reward)
        return self._program

    def fingerprint(self) -> str:
        code = fingerprint(self.model.dynamics, self.model.cost)
        return f"{code} {self.noise} {self.goal} {self.model.unsafe_penalty}"
