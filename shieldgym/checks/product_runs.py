"""The reality check of a product shield: runs of the real environment, judged part by part."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from shieldgym.adapters.environment import Environment
from shieldgym.adapters.safety import Safety
from shieldgym.arrays import Bools, Floats
from shieldgym.checks.comparison import Comparison
from shieldgym.checks.failures import Finding, failure_in
from shieldgym.checks.real_runs import LONGEST, Player
from shieldgym.checks.reality import Report, other_actions
from shieldgym.checks.step_log import HUGGING, RANDOM, STUBBORN, StepLog, judged
from shieldgym.errors import ShieldGymError
from shieldgym.grids.problem import Problem
from shieldgym.rollouts.experiment import step_limit
from shieldgym.shields.product import ProductShield
from shieldgym.shields.spec import OUTSIDE
from shieldgym.spec.expression import all_of
from shieldgym.spec.variables import describe_state
from shieldgym.wrappers.component_choices import choices_for
from shieldgym.wrappers.enforcement import Enforcement
from shieldgym.wrappers.single_guard import single_guard_for

_STEPS, _LONG, _SHORT = 3000, 400, 60


class ProductRuns:
    """Runs of a private copy under the shield. Each component of the action has its own policy."""

    def __init__(self, whole: Environment, shield: ProductShield, seed: int) -> None:
        self._whole, self._shield, self._seed = whole, shield, seed
        self._rng = np.random.default_rng([seed, 5])
        self._rows: list[tuple[Any, ...]] = []
        self._memories: list[Floats] = []
        self._fault = other_actions(whole) or self._play()
        self.runs = StepLog.of(self._rows, len(shield.variables))

    def report(self, problems: Sequence[Problem]) -> Report:
        """What the runs show, given the model and the rule of each part."""
        # Every conjunct is some part's, and only a part knows how its monitor numbers actions.
        logs = list(self._of_parts())
        broken = [_unsafe(log, own.safety) for log, own in zip(logs, problems, strict=True)]
        safety = self._whole.safety
        plain = (
            safety if safety.monitor is None else Safety(all_of([]), self._shield.spec.variables)
        )
        unsafe = np.any([_unsafe(self.runs, plain), *broken], axis=0)
        kept = ~self.runs.follows(unsafe)
        runs, unsafe = self.runs.at(kept), unsafe[kept]
        cases = [
            (p, log.at(kept), x[kept]) for p, log, x in zip(problems, logs, broken, strict=True)
        ]
        with np.errstate(all="ignore"):
            found = next(filter(None, self._findings(runs, unsafe, cases)), self._fault)
        findings = [found] if found else []
        if not len(runs.run):
            return Report(findings, skipped=None if found else "no start state allows anything")
        return Report(findings, runs, unsafe)

    def _findings(self, runs: StepLog, unsafe: Bools, cases: list[Any]) -> Iterator[Finding | None]:
        for problem, log, _ in cases:
            yield self._difference(problem, log)
        # An end does not show which part caused it, so only the whole is blamed for one.
        for part, (problem, log, broken) in zip(self._shield.parts, cases, strict=True):
            own = log.at(~log.terminated), broken[~log.terminated]
            yield failure_in(problem, part, *own, lambda row: "A wrapper")
        if unsafe.any():
            end = describe_state(self._shield.spec.variables, runs.after[unsafe.argmax()].tolist())
            yield Finding(
                "unsafe",
                f"{unsafe.sum()} of {len(np.unique(runs.run))} runs under the shield were unsafe, "
                f"one in ({end}). `shieldgym info` lists what the shield assumes.",
            )

    def _difference(self, problem: Problem, log: StepLog) -> Finding | None:
        """The reward and the end are the whole environment's, so only the state is compared."""
        simulator = problem.simulator
        anything = Safety(all_of([]), simulator.variables)
        comparison = Comparison(simulator, anything, problem.spec.grid, self._seed)
        if simulator.noise is None or not len(rows := np.flatnonzero(log.allowed)):
            return None  # A part that is stepped is the environment itself.
        with simulator.seeded([self._seed, 4]):
            if (found := comparison.first_difference(log, rows)) is None:
                return None
        before, after = (problem.describe(own[found.row]) for own in (log.before, log.after))
        return Finding(
            "differs",
            f"The environment differs from its model: from ({before}), action "
            f"{simulator.actions.names[log.actions[found.row]]} led to ({after}), but "
            f"{found.words}. Look for a wrapper, or for state that `step` keeps elsewhere.",
        )

    def _of_parts(self) -> Iterator[StepLog]:
        shield, runs = self._shield, self.runs
        memories = np.reshape(self._memories, (len(runs.run), 2, len(shield.spec.memory)))
        before = shield.look_apart(runs.before, memories[:, 0])
        after = shield.look_apart(runs.after, memories[:, 1])
        looks = zip(shield.rows, shield.actions_apart(runs.actions), before, after, strict=False)
        for rows, actions, (labels, masks), (_, following) in looks:
            yield runs._replace(
                before=runs.before[:, rows],
                actions=actions,
                after=runs.after[:, rows],
                allowed=masks.any(axis=1) & (labels != OUTSIDE),
                outside=labels == OUTSIDE,
                stranded=~following.any(axis=1) & ~runs.terminated,
            )

    def _play(self) -> Finding | None:
        """Long episodes for most of the steps, and then short ones, to meet many resets."""
        limit = min(step_limit(self._whole.real) or _LONG, LONGEST)
        try:
            player = Player(self._whole, self._seed)
        except ShieldGymError as refusal:
            return Finding("error", f"The reality check could not run. {refusal}")
        choices = choices_for(self._shield.spec.actions, player.core.action_space)
        player.actions = choices.env_actions
        guard = single_guard_for(
            self._shield, Enforcement(self._shield, choices).relaxed(), player.env
        )
        with player.private(), np.errstate(all="ignore"):
            for number in itertools.count():
                if (left := _STEPS - len(self._rows) - 4 * number) <= 0:
                    break
                length = min(limit, left, limit if left > 0.4 * _STEPS else _SHORT)
                try:
                    self._rows += itertools.islice(self._episode(player, guard, number), length)
                except Exception as error:
                    if isinstance(error, NotImplementedError) and not self._rows:
                        break  # It has only a hook.
                    text = f"{type(error).__name__}: {' '.join(str(error).split()).rstrip('.')}"
                    remedy = "Fix that, or pass check=False if only a copy fails"
                    return Finding("error", f"A copy of the environment raised {text}. {remedy}.")
        return None

    def _episode(self, player: Player, guard: Any, number: int) -> Iterator[tuple[Any, ...]]:
        """It ends where a part allows nothing, since that is a fault already."""
        rng, joint, choices = self._rng, self._shield.joint, guard.enforcement.choices

        def look(state: list[float], info: dict[str, Any]) -> None:
            has_method = player.env.has_wrapper_attr("action_masks")
            own = player.env.get_wrapper_attr("action_masks")() if has_method else None
            guard.look(state, own if has_method else (info or {}).get("action_mask"))

        state, info = player.reset(number)
        guard.start()
        look(state, info)
        policies = rng.choice([HUGGING, RANDOM, STUBBORN], len(joint.sizes))
        digits, over = rng.integers(joint.sizes), False
        while not over and guard.allows_any:
            digits = np.where(rng.random(len(digits)) < policies, rng.integers(joint.sizes), digits)
            memory = guard.memory
            action, _ = guard.correct(choices.agent_actions(joint.numbers(digits)))
            reward, terminated, over, info = player.step(action)
            before, state = state, player.state()
            if guard.remembers:
                guard.observe(before, action, state, (reward, terminated, info))
            look(state, info)
            self._memories.append(np.array([memory, guard.memory]))
            yield number, before, action, state, reward, terminated, True, False, False, (), ()


def _unsafe(runs: StepLog, safety: Safety) -> Bools:
    """Which steps are the first of their run to break a rule."""
    cut, broken = judged(runs, safety)
    unsafe = np.zeros(len(runs.run), bool)
    unsafe[(runs.run.searchsorted(cut.run) + cut.times)[broken]] = True
    return unsafe
