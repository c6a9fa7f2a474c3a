"""What the search for backups knows of an environment: its starts, and how its variables move."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from shieldgym.adapters.snapshots.shifts import shift
from shieldgym.arrays import Bools, Floats
from shieldgym.predictive.backups import Backup
from shieldgym.predictive.controls import Controls
from shieldgym.predictive.effort import WHOLE, Effort
from shieldgym.predictive.linear_model import Scaling
from shieldgym.predictive.simulation import BROKEN, GOES_ON, Moment, Simulation, Verdict

UNLIMITED_STEPS = 1000
"""What stands for an episode's length where there is no time limit."""

T = TypeVar("T")

PUSH_STEPS = 100
_STARTS, _RUNS, _SHORTEST_TRIAL = 256, 48, 30
_SHIFTS = (0.5, 4.0, 30.0, 1000.0)
"""In spreads: how far a variable is moved, to see whether it makes any difference."""


@dataclass(frozen=True)
class Exploration:
    simulation: Simulation
    rng: np.random.Generator
    starts: list[Moment]
    scaling: Scaling
    episode: int
    """The steps of an episode."""
    effort: Effort

    def length(self, steps: int) -> int:
        """The steps of a trial run. It is shorter where they are slow."""
        return min(self.effort.sample(steps, _SHORTEST_TRIAL), self.episode)

    def pick(self, moments: Sequence[T], count: int) -> list[T]:
        """Up to ``count`` of them, at random."""
        return [moments[i] for i in self.rng.permutation(len(moments))[:count]]

    def run(self, moment: Moment, backup: Backup, steps: int) -> tuple[Floats, Verdict]:
        """The states that a backup goes through from a moment, with the time limit set back."""
        simulation, verdict = self.simulation, GOES_ON
        states: list[Floats] = []
        simulation.go(moment)
        simulation.twin.restart_clock()
        if simulation.player is not None and (
            play := simulation.player.play(simulation.here(), [], (backup, backup), None, steps)
        ):
            return np.array(play.states), play.verdict
        while len(states) < steps and verdict is GOES_ON:
            action = backup.act(simulation.state, simulation.observation, simulation.controls)
            verdict = simulation.step(action)
            states.append(simulation.state)
        return np.array(states), verdict

    def with_whole_episode(self, moment: Moment) -> Moment:
        """The same moment, with the time limit set back."""
        self.simulation.go(moment)
        self.simulation.twin.restart_clock()
        return self.simulation.here()

    def push(self, moment: Moment, stubborn: bool = False) -> list[Moment]:
        """The moments that a careless agent goes through from this one, until it fails."""
        return pushed(self.simulation, moment, self.rng, stubborn)[0]

    def edges(
        self,
        holds: Callable[[Moment], bool],
        terminal_backup: Backup,
        roots: list[Moment],
        stubborn: bool = False,
    ) -> Iterator[tuple[list[Moment], list[Moment]]]:
        """For push after push: its moments up to the last that ``holds``, and the rest.

        Most pushes go on from near the last edge, as those of an agent under a shield do. A
        ``stubborn`` one holds a single action, and starts well away from the edge.
        """
        simulation, origin, rests = self.simulation, None, (5, 6.5) if stubborn else (0, 4.5)
        while True:
            if origin is None or self.rng.random() < 0.15:
                (origin,) = self.pick(roots, 1)
            moments = self.push(origin, stubborn)
            low, high = 0, len(moments)
            while high - low > 1:
                middle = (low + high) // 2
                low, high = (middle, high) if holds(moments[middle]) else (low, middle)
            yield moments[:high], moments[high:]
            _, verdict = self.run(moments[low], terminal_backup, int(2 ** self.rng.uniform(*rests)))
            origin = simulation.here() if verdict is GOES_ON and low else None


def careless_actions(
    controls: Controls, rng: np.random.Generator, stubborn: bool = False
) -> Iterator[Any]:
    """Those of an agent that is random or stubborn, with full force or less."""
    patience = rng.choice([1000] if stubborn else [1, 4, 16, 1000])
    force = 1.0 if controls.listed else rng.choice([1.0, 1.0, 0.3, 0.1])
    while True:
        action = controls.extreme(rng) if rng.random() < 0.4 else controls.sample(rng)
        action = controls.action(force * controls.output(action))
        yield from itertools.repeat(action, rng.geometric(1 / patience))


def pushed(
    simulation: Simulation, moment: Moment, rng: np.random.Generator, stubborn: bool = False
) -> tuple[list[Moment], list[Any], Verdict]:
    """The moments, the action taken at each, and what the last one came to."""
    simulation.go(moment)
    simulation.twin.restart_clock()
    moments, actions, verdict = [simulation.here()], [], GOES_ON
    for action in itertools.islice(
        careless_actions(simulation.controls, rng, stubborn), PUSH_STEPS
    ):
        actions.append(action)
        if (verdict := simulation.step(action)) is not GOES_ON:
            break
        moments.append(simulation.here())
    return moments, actions, verdict


def explore(
    simulation: Simulation, rng: np.random.Generator, effort: Effort = WHOLE
) -> Exploration:
    """Draw starts, and run careless agents from them."""
    starts = [simulation.start() for _ in range(effort.sample(_STARTS, 16))]
    episode = simulation.twin.steps_left or UNLIMITED_STEPS
    runs = [pushed(simulation, start, rng) for start in starts[: effort.of(_RUNS, 6)]]
    centre = np.mean([start.state for start in starts], axis=0)
    states = np.array([moment.state for moments, _, _ in runs for moment in moments])
    spread = np.sqrt(np.square(states - centre).mean(axis=0))
    spread = np.where(spread > 1e-9 * (1 + np.abs(centre)), spread, 1.0)
    # Of each run, the last step, which may break the rule, and one from its middle.
    steps = [
        (moments[i], actions[i])
        for moments, actions, _ in runs
        for i in (len(actions) - 1, len(actions) // 2)
    ]
    used = _variables_that_matter(simulation, steps, spread, rng)
    return Exploration(simulation, rng, starts, Scaling(centre, spread, used), episode, effort)


def _variables_that_matter(
    simulation: Simulation,
    steps: list[tuple[Moment, Any]],
    spread: Floats,
    rng: np.random.Generator,
) -> Bools:
    """All but those that can be moved with no change to a step, as a runner's place on a plain."""
    seed, rule = int(rng.integers(2**31)), simulation.step_judge.safety.rule

    def outcome(moment: Moment, action: Any, index: int, amount: float) -> Floats | None:
        simulation.go(moment)
        simulation.twin.seed([seed])
        if amount and not shift(simulation.twin, simulation.read, index, amount):
            return None
        before = simulation.state = simulation.read(simulation.twin.core)
        verdict = simulation.step(action)
        return np.append((simulation.state - before) / spread, verdict is BROKEN)

    usual = [outcome(moment, action, 0, 0.0) for moment, action in steps]

    def matters(index: int, name: str) -> bool:
        if rule is None or name in rule.names:
            return True
        for most in _SHIFTS:  # The small ones first, since an engine may choke on the others.
            for (moment, action), expected in zip(steps, usual, strict=True):
                found = outcome(moment, action, index, rng.uniform(-most, most) * spread[index])
                if found is None or expected is None or not np.allclose(found, expected, 0, 1e-3):
                    return True
        return False

    used = np.array([matters(*pair) for pair in enumerate(simulation.spec.names)])
    return used if used.any() else ~used
