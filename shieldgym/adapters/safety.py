"""The safety property: a condition on states, and perhaps on the step that led to them."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from shieldgym.adapters.layers import constants_of
from shieldgym.adapters.state_names import mended_rule, nearest_numbers
from shieldgym.arrays import Bools, Floats
from shieldgym.errors import ShieldGymError, ShieldGymWarning, quoted
from shieldgym.shields.memory import Step
from shieldgym.shields.monitor import Monitor
from shieldgym.spec.expression import Expression, all_of
from shieldgym.spec.parser import STEP_VARIABLES, UnknownVariable
from shieldgym.spec.rules.automaton import compile_rule, split_rule
from shieldgym.spec.rules.info import is_info
from shieldgym.spec.rules.parser import misleading_index, parse_rule
from shieldgym.spec.rules.totals import Levels, counted_rule
from shieldgym.spec.variables import Variable, describe_state
from shieldgym.tracing.predicate import predicate_program
from shieldgym.tracing.programs.program import Program

SafeOption = str | Callable[[Floats], Any] | None

STEP_NAMES = frozenset(variable.name for variable in STEP_VARIABLES)


class Safety:
    """Decides ``(k, N)`` states, by an expression or by a function of one state."""

    # Earlier releases did not pickle all of these.
    rule: Expression | None = None
    monitor: Monitor | None = None
    info_names: tuple[str, ...] = ()
    """The numbers of a step's info that the rule reads, by their names in it."""
    totals: tuple[Expression, ...] = ()
    """The rule's sums over the episode."""
    stated: Expression | None = None
    """The rule as the user gave it, if `counting` has put counters in place of its totals."""
    levels: Levels | None = None

    def __init__(
        self,
        rule: Expression | Callable[[Floats], Any],
        variables: Sequence[Variable],
        action_names: Sequence[str] = (),
    ) -> None:
        self._variables = tuple(variables)
        self.function = None if isinstance(rule, Expression) else rule
        self.rule = rule if isinstance(rule, Expression) else None
        if self.rule is not None:
            self.info_names = tuple(sorted(filter(is_info, self.rule.names)))
            self.totals = self.rule.totals
        of_step = STEP_NAMES.union(self.info_names, (total.name for total in self.totals))
        self.reads_step = self.rule is not None and bool(self.rule.names & of_step)
        self.expression: Expression | None = None
        """The part of the rule that one step's result decides."""
        self.on_states: Expression | None = None
        """The part of that which a state alone can break."""
        self.monitor = None
        """It judges the rest, which speaks of the past or of the action."""
        self._program: Program | None = None
        if self.rule is None:
            return
        self.expression, over_time = split_rule(self.rule)
        self.on_states = all_of([c for c in self.expression.conjuncts() if not c.names & of_step])
        if over_time is not None:
            names = [variable.name for variable in variables]
            self.monitor = Monitor(compile_rule(over_time, action_names), names)

    @classmethod
    def of_model(
        cls,
        core: Any,
        safe: SafeOption,
        variables: Sequence[Variable],
        action_names: Sequence[str],
        recorded: Expression | None = None,
    ) -> "Safety":
        """The property ``safe``; else the one ``recorded`` in a shield; else the model's own."""
        if safe is None and recorded is not None:
            return cls(recorded, variables, action_names)
        rule = getattr(core, "safe", None) if safe is None else safe
        if callable(rule):
            return cls(rule, variables)
        if not isinstance(rule, str):
            raise ShieldGymError(
                f"Say what must always hold in {type(core).__name__}, as an expression or a "
                f"function of the state: safe='abs({variables[0].name}) < 1' (--safe)."
            ).advising(safe=f"abs({variables[0].name}) < 1")
        try:
            parsed = parse_rule(rule, variables, action_names, constants_of(core))
        except UnknownVariable as error:
            names = [variable.name for variable in variables]
            sentence, mended = (
                nearest_numbers(error.name, core),
                mended_rule(rule, error.name, names),
            )
            raise ShieldGymError(f"{error}{sentence}").advising(safe=mended) from None
        if (index := misleading_index(parsed, action_names)) is not None:
            warnings.warn(
                f"The rule compares `action` with {index}, which is an index from 0. For the "
                f"action whose value is {index}, put it in quotes: action == '{index}'.",
                ShieldGymWarning,
                stacklevel=4,
            )
        return cls(parsed, variables, action_names)

    def counting(self, levels: Levels, action_names: Sequence[str]) -> "Safety":
        """The property as a grid enforces it, with the monitor counting the totals."""
        assert self.rule is not None
        counted = Safety(counted_rule(self.rule, levels), self._variables, action_names)
        counted.stated, counted.levels = self.rule, levels
        return counted

    @property
    def minds_standstill(self) -> bool:
        """Whether the rule reads the state together with the step, the past or a total."""
        if self.rule is None or self.on_states is None:
            return False
        names, plain = {variable.name for variable in self._variables}, self.on_states.conjuncts()
        return any(part.names & names and part not in plain for part in self.rule.conjuncts())

    def program(self) -> Program:
        """The function as one tree, whose one output is above 0 if safe. Raises `NotTraceable`."""
        assert self.function is not None
        if self._program is None:
            self._program = predicate_program(self.function, len(self._variables))
        return self._program

    def of_states(self, states: Floats) -> Bools:
        """Which states are safe in themselves."""
        if self.on_states is None:
            return np.fromiter(map(self._call, states.T.copy()), bool, states.shape[1])
        return self._evaluate(self.on_states, states, {})

    def start_memory(self) -> Floats:
        """What `judge` knows at an episode's start: the monitor's state, then each total."""
        return np.zeros(1 + len(self.totals))

    def judge(self, memory: Floats, step: Step) -> tuple[Bools, Floats]:
        """Which of N steps break the whole rule, and each run's memory after its step.

        A state with a NaN cannot be called safe.
        """
        if self.totals or self.monitor is not None:
            memory = memory.copy()
        if self.expression is None or not self.reads_step:
            unsafe = ~self.of_states(step.after.T)
        else:
            values = step.values([variable.name for variable in self._variables], self.info_names)
            for column, total in enumerate(self.totals, 1):
                memory[:, column] += total.args[0](values)
            step = step._replace(totals=dict(zip(map(str, self.totals), memory.T[1:], strict=True)))
            holds = self.expression(values | dict(step.totals or {}))
            unsafe = ~np.broadcast_to(holds, len(memory))
        if np.isnan(step.after).any():
            unsafe |= np.isnan(step.after).any(axis=1)
        if self.monitor is not None:
            following = self.monitor.outcomes(memory[:, 0], step)
            memory[:, 0] = np.where(following < 0, memory[:, 0], following)
            unsafe |= following < 0
        return unsafe, memory

    def of_steps(
        self,
        states: Floats,
        reward: Floats | None,
        terminated: Bools | None,
        info: Floats | None = None,
    ) -> Bools:
        """Which steps, ending in ``states``, are safe, the monitor aside.

        ``info`` has a row for each of `info_names`.
        """
        if self.expression is None or not self.reads_step:
            return self.of_states(states)
        if unread := [*(self.info_names if info is None else ()), *map(str, self.totals)]:
            raise ShieldGymError(
                f"The rule reads {unread[0]}, which this model does not give. State the rule on "
                "the state's variables, the reward and `terminated`."
            )
        if reward is None or terminated is None:
            raise ShieldGymError(
                f"The property {quoted(str(self.rule))} reads the step, but the simulator "
                "returns only a state. Return (next state, reward, terminated)."
            )
        step = {"reward": reward, "terminated": terminated.astype(np.float64)}
        return self._evaluate(self.expression, states, step | self.infos(info, states.shape[1]))

    def infos(self, info: Floats | None, count: int) -> dict[str, Any]:
        """The rows of ``info`` by name, as a `Step` takes them. Without any, all are 0."""
        rows = np.zeros((len(self.info_names), count)) if info is None else info
        return dict(zip(self.info_names, rows, strict=True))

    def _evaluate(self, condition: Expression, states: Floats, step: dict[str, Any]) -> Bools:
        values = {variable.name: states[i] for i, variable in enumerate(self._variables)}
        holds = condition(values | step)
        return holds if condition.names else np.full(states.shape[1], holds)

    def _call(self, state: Floats) -> bool:
        assert self.function is not None
        try:
            verdict = self.function(state)
            if verdict is None:
                raise TypeError("it returned None")
            return bool(verdict)
        except Exception as error:
            raise ShieldGymError(
                f"`safe` failed in state ({describe_state(self._variables, state.tolist())}): "
                f"{type(error).__name__}: {error}. It must return True or False for every state."
            ) from error
