"""Checks that a model's simulator tells the truth about its environment."""

import contextlib
import pickle
import warnings
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from gymnasium import spaces

from shieldgym.adapters import generators
from shieldgym.adapters.environment import Environment, read_environment
from shieldgym.adapters.hook import Hook, HookSimulator
from shieldgym.adapters.layers import Env, reset
from shieldgym.adapters.private_copy import private_copy
from shieldgym.adapters.safety import SafeOption, Safety
from shieldgym.adapters.simulator import Simulator
from shieldgym.adapters.simulator_choice import (
    ModelOptions,
    adapted_by_trial,
    find_hook,
    with_state,
)
from shieldgym.adapters.state import StateSource, as_state, state_attribute, state_reader
from shieldgym.adapters.variables import Names, name_state
from shieldgym.arrays import Floats
from shieldgym.checks.reality import check_reality
from shieldgym.errors import ShieldGymError, ShieldGymWarning
from shieldgym.models.noise import draw
from shieldgym.spec.actions import example_actions
from shieldgym.spec.expression import Expression
from shieldgym.spec.grid_text import parse_grid
from shieldgym.spec.variables import describe_state

_STATES, _EPISODE_STEPS, _EPISODES = 24, 60, 8
_FEW_DRAWS, _MANY_DRAWS = 6, 128
_GAP = 0.37
"""Two samples of 128 from one distribution differ by this much less than once in 10**7."""


def check_model(
    env: Env,
    grid: str | None = None,
    *,
    variables: Names = None,
    safe: SafeOption = None,
    simulate: Hook | None = None,
    batched: bool = False,
    state: StateSource = None,
    actions: Any = None,
    seed: int = 0,
) -> None:
    """Raise a `ShieldGymError` that lists what is wrong with a model, and how to fix each.

    On states from random episodes, it looks for a hook that raises, returns a wrong shape or a
    NaN, disturbs the running episode or disagrees with ``step``; and for a variable that the
    grid omits although it changes the successors. Then it runs the reality check, through the
    wrappers, and warns of what that finds. Passing is evidence, not proof. The arguments
    are those of `synthesize`, and the environment is left as it was.
    """
    env = adapted_by_trial(env)
    host, _ = find_hook(env)
    if actions is None and isinstance(space := env.unwrapped.action_space, spaces.Box):
        actions = list(dict.fromkeys(tuple(action.flat) for action in example_actions(space)))
    options = with_state(
        env, ModelOptions(variables, simulate, batched, actions, state, safe=safe, traced=False)
    )
    state = options.state
    options = replace(options, variables=name_state(env, options.variables, state))
    environment = read_environment(env, options, Expression("truth", value=1.0))
    checker = _Checker(private_copy(host), environment.simulator, state, seed)
    faults = []
    with checker.simulator.seeded([seed]):
        visits = checker.visit()
        for simulator in checker.simulators():
            try:
                faults += [
                    checker.disturbs(simulator, visits),
                    checker.disagrees(simulator, visits),
                ]
            except ShieldGymError as error:
                faults.append(str(error))
        grid = grid or environment.preset(None).grid
        with contextlib.suppress(*[ShieldGymError] * any(faults)):
            faults += checker.omissions(environment, grid, safe, visits) if grid else []
    if found := list(dict.fromkeys(filter(None, faults))):
        listed = " ".join(f"({i}) {fault}" for i, fault in enumerate(found, 1))
        raise ShieldGymError(found[0] if len(found) == 1 else f"{len(found)} faults. {listed}")
    # With no shield, runs go where neither the model nor the environment need work.
    for kind, message in check_reality(environment, None, None, seed).findings:
        if kind == "differs":
            warnings.warn(message, ShieldGymWarning, stacklevel=2)


class _Checker:
    """Tests a simulator on *visits*: copies of the environment in mid-episode, with an action."""

    def __init__(self, core: Any, simulator: Simulator, source: StateSource, seed: int) -> None:
        self.core, self.simulator, self._source = core, simulator, source
        self._rng = np.random.default_rng(seed)
        self._actions = simulator.actions.for_env(core.action_space)

    def simulators(self) -> Iterator[Simulator]:
        """The simulator that synthesis would use, and the plain hook if a batched one hides it."""
        chosen = self.simulator
        yield chosen
        if isinstance(chosen, HookSimulator) and chosen.batched and chosen.way == "hook":
            about = chosen.variables, chosen.actions, chosen.starts
            if hook := getattr(chosen.core, "simulate_from", None):
                yield HookSimulator(chosen.core, hook, False, *about)

    def visit(self) -> list[tuple[Any, Floats, int]]:
        visits = []
        for _ in range(_EPISODES):
            observation, _ = reset(self.core, int(self._rng.integers(2**31)))
            for _ in range(_EPISODE_STEPS):
                action = int(self._rng.integers(len(self._actions)))
                visits.append((private_copy(self.core), self._read(self.core, observation), action))
                observation, _, terminated, truncated, _ = self.core.step(self._actions[action])
                if terminated or truncated:
                    break
        return [visits[i] for i in self._rng.permutation(len(visits))[: _STATES * 4]]

    def disturbs(self, simulator: Simulator, visits: list[Any]) -> str | None:
        if not isinstance(simulator, HookSimulator) or simulator.way == "step":
            return None
        # A `simulate` function may hold the user's own environment, so watch that too.
        watched = [simulator.core.unwrapped, *generators.environments_held(simulator.hook)]
        for _, state, action in visits:
            before = [_snapshot(core) for core in watched]
            self._simulate(simulator, state, action, 1)
            for core, old in zip(watched, before, strict=True):
                if changed := [k for k, v in _snapshot(core).items() if old.get(k, v) != v]:
                    return (
                        f"The hook disturbs the running episode: it changed `{changed[0]}`. "
                        "Compute the successor from the arguments alone, or restore what you set."
                    )
        return None

    def disagrees(self, simulator: Simulator, visits: list[Any]) -> str | None:
        random_states = 0
        for core, state, action in visits:
            count = _FEW_DRAWS
            hooked, stepped = (
                self._simulate(simulator, state, action, count),
                self._step(core, action, count),
            )
            if _close(hooked, stepped[:, :1]).all() and _close(stepped, stepped[:, :1]).all():
                continue
            if (random_states := random_states + 1) > _STATES:
                break
            count = _MANY_DRAWS
            hooked, stepped = (
                self._simulate(simulator, state, action, count),
                self._step(core, action, count),
            )
            for variable, ours, theirs in zip(simulator.variables, hooked, stepped, strict=True):
                if _differ(ours, theirs):
                    remedy = "Make both call one function"
                    if simulator.way == "step":
                        remedy = "The state does not hold all that `step` reads, so add a hook"
                    return (
                        f"The simulator disagrees with `step` in {self._where(state, action)}: it "
                        f"gives {variable.name} {_span(ours)}, and `step` gives {_span(theirs)}. "
                        f"{remedy}, and put everything that it reads in the state."
                    )
        return None

    def omissions(
        self, environment: Environment, grid: str, safe: SafeOption, visits: list[Any]
    ) -> Iterator[str]:
        simulator = self.simulator
        mappings = environment.mappings(None, grid)
        kept = {
            *parse_grid(grid, simulator.variables + (mappings.outputs if mappings else ())).names
        }
        kept |= {*(mappings.inverse if mappings else ())}
        rows = [i for i, variable in enumerate(simulator.variables) if variable.name in kept]
        has_rule = safe is not None or hasattr(self.core.unwrapped, "safe")
        safety = (
            Safety.of_model(self.core.unwrapped, safe, simulator.variables, simulator.actions.names)
            if has_rule
            else None
        )
        states = np.array([state for _, state, _ in visits]).T
        for row, variable in enumerate(simulator.variables):
            for index, (_, state, action) in enumerate(visits if row not in rows else []):
                other = state.copy()
                other[row] = self._rng.choice(states[row])
                results = []
                for start in (state, other):  # The same noise for both.
                    with simulator.seeded([index]):
                        rng = np.random.default_rng(index)
                        results.append(self._simulate(simulator, start, action, _FEW_DRAWS, rng))
                verdicts = [safety and safety.of_states(result).tolist() for result in results]
                moved = ~_close(results[0][rows], results[1][rows], 1e-9).all(axis=1)
                if moved.any() or verdicts[0] != verdicts[1]:
                    what = (
                        simulator.variables[rows[moved.argmax()]].name if moved.any() else "safety"
                    )
                    yield (
                        f"The grid omits {variable.name}, but it changes the successors: in "
                        f"{self._where(state, action)}, {variable.name}={other[row]:.6g} gives "
                        f"another {what}. Add {variable.name} to the grid."
                    )
                    break

    def _simulate(
        self, simulator: Simulator, state: Floats, action: int, count: int, rng: Any = None
    ) -> Floats:
        noise = draw(simulator.noise or (), rng or self._rng, count)
        successors = simulator.step(state[:, None].repeat(count, axis=1), action, noise).states
        if np.isnan(successors).any():
            raise ShieldGymError(
                f"The simulator returns NaN in {self._where(state, action)}. "
                "Look for a division by zero, or a root or logarithm of a negative number."
            )
        return successors

    def _step(self, core: Any, action: int, count: int) -> Floats:
        successors = []
        for _ in range(count):
            twin = private_copy(core)
            generators.reseed(generators.generators_in([twin]), [int(self._rng.integers(2**31))])
            successors.append(self._read(twin, twin.step(self._actions[action])[0]))
        return np.array(successors).T

    def _read(self, core: Any, observation: Any) -> Floats:
        """The true state; or the observation, if that is all that the environment shows."""
        core = core.unwrapped
        hidden = self._source is None and state_attribute(core) is None
        state = as_state(observation if hidden else state_reader(core, self._source)(core))
        if len(state) != len(self.simulator.variables):
            raise ShieldGymError(
                f"Cannot read a state of {len(self.simulator.variables)} entries from "
                f"{type(core).__name__}. Keep it in `state`, or pass state= and variables=."
            )
        return state

    def _where(self, state: Floats, action: int) -> str:
        text = describe_state(self.simulator.variables, state.tolist())
        return f"state ({text}) with action {self.simulator.actions.names[action]}"


def _snapshot(core: Any) -> dict[str, bytes]:
    """The environment's data. A hook may draw from its generators, so those are left out."""
    kinds = (int, float, np.ndarray, np.generic, list, tuple)
    found = {}
    for name, value in vars(core).items():
        with contextlib.suppress(Exception):
            if isinstance(value, kinds):
                found[name] = pickle.dumps(value)
    return found


def _close(a: Floats, b: Floats, tolerance: float = 1e-5) -> Any:
    """By default, equal as far as float32 can tell."""
    return np.isclose(a, b, rtol=tolerance, atol=tolerance / 10)


def _differ(ours: Floats, theirs: Floats) -> bool:
    """Whether two samples fail the Kolmogorov-Smirnov test, or only one of them is random."""
    for a, b in ((ours, theirs), (theirs, ours)):
        if _close(a, a[:1]).all() and (~_close(b, a[:1])).mean() > _GAP / 2:
            return True
        at_most = np.searchsorted(
            np.sort(b), np.sort(a) + 1e-6 + 1e-5 * np.abs(np.sort(a)), "right"
        )
        if (np.arange(1, len(a) + 1) / len(a) - at_most / len(b)).max() > _GAP:
            return True
    return False


def _span(values: Floats) -> str:
    low, high = values.min(), values.max()
    return (
        f"= {low:.6g}"
        if low == high
        else f"from {low:.4g} to {high:.4g} (mean {values.mean():.4g})"
    )
