"""Finds what limits a shield's use: lost starts, unbounded noise, no effect, or a barred goal."""

import contextlib
import itertools

import numpy as np

from shieldgym.adapters.simulator import Outcome, Simulator
from shieldgym.arrays import Bools, Floats, Ints
from shieldgym.checks.failures import Finding
from shieldgym.checks.small_batches import states_in, step_each, stepper
from shieldgym.checks.step_log import StepLog
from shieldgym.errors import ShieldGymError
from shieldgym.grids.problem import Problem
from shieldgym.models.noise import Choice, Disturbance, draw, noise_at
from shieldgym.shields.grid import GridShield
from shieldgym.shields.monitor import Monitor

_PLAIN_STEPS, _FAST_STEPS = 24_000, 1_000_000
_EXPLORING_SHARE = 24
_MOST_MIXES, _PLAIN_DRAWS = 64, 16
_INSIDE = 1e-9
_DRAWS, _NOISE_STATES = 128, 2048


def missed_starts(shield: GridShield, problem: Problem, diagnosis: str | None) -> Finding | None:
    """A finding, if the shield is empty or misses a start state. A ``diagnosis`` says why."""
    starts = problem.simulator.starts
    labels, masks = shield.look(starts, np.tile(shield.start_memory(), (len(starts), 1)))
    lost = np.asarray(~masks.any(axis=1))
    remedy = "Try a finer grid, wider bounds"
    remedy += " or out_of_bounds='safe'" if shield.spec.outside == "unsafe" else ""
    remedy = "Check `safe`" if problem.is_finite else remedy + ", and check `safe`"
    remedy = diagnosis or f"{remedy}; `shieldgym explain` shows why a state is lost."
    if shield.risk is None and "risk=" not in remedy:
        remedy += _risk_hint(shield, problem)
    if not shield.action_sets.any():
        message = f"The shield is empty: no cell allows any action. {remedy}"
    elif lost.any():
        message = (
            f"The shield misses start states: it allows nothing in {lost.sum()} of {len(lost)} "
            f"tried, such as ({problem.describe(starts[lost][0])}). {remedy}"
        )
    elif (labels == -2).any():
        message = (
            f"The start state ({problem.describe(starts[labels == -2][0])}) is outside the grid, "
            "where the shield checks nothing. Widen the bounds."
        )
    else:
        return None
    return Finding("starts", message)


def unbounded_noise(shield: GridShield, problem: Problem) -> Finding | None:
    """A finding, if a proof failed and noise with no bounds can take a step past every sample."""
    simulator, declared = problem.simulator, problem.simulator.noise or ()
    endless = [row for row, variable in enumerate(declared) if np.isinf(variable.bounds).any()]
    if not endless or shield.risk is not None or not shield.spec.provenance.unproven:
        return None
    rng, grid = np.random.default_rng(0), problem.spec.grid
    cells = rng.integers(grid.n_cells, size=_NOISE_STATES)
    states, real = states_in(problem, cells, rng.random((len(grid.axes), _NOISE_STATES)))
    states = states[:, real & problem.safety.of_states(np.nan_to_num(states))]
    actions = np.arange(states.shape[1]) % shield.n_actions
    noise = draw(declared, rng, len(actions))

    def results(row: int, values: Floats) -> Floats:
        own = noise.copy()
        own[row] = np.resize(values, len(actions))
        after, reward, ended, _, info = step_each(stepper(simulator), states, actions, own)
        safe = problem.safety.of_steps(after, reward, ended, info)
        return np.vstack([problem.coordinates(after)[problem.rows], safe])

    for row in endless:
        swept = declared[row].sweep()[[0, -1]]
        far = np.clip(swept + np.ptp(swept) * np.array([-100, 100]), *declared[row].bounds)
        with contextlib.suppress(ShieldGymError):  # A step that fails there differs too.
            if np.array_equal(results(row, swept), results(row, far), equal_nan=True):
                continue
        return Finding(
            "noise",
            f"The noise {declared[row].name!r} has no bounds, and the shield is only sampled for "
            f"draws from {swept[0]:.6g} to {swept[1]:.6g}. A rarer one can make a run unsafe. Ask "
            "for a bound on risk, as in risk=0.001 (--risk), or clip the noise.",
        )
    return None


def _risk_hint(shield: GridShield, problem: Problem) -> str:
    """A sentence that suggests a bound on risk, if the model is random."""
    if shield.risk is not None:
        return " A higher `risk` (--risk) allows more."
    if not is_random(problem.simulator):
        return ""
    listed = ", with a list in actions=," * (problem.spec.actions.ranges is not None)
    return (
        f" The shield allows for the worst noise; risk=0.05 (--risk){listed} accepts some chance "
        "of harm."
    )


def is_random(simulator: Simulator) -> bool:
    if simulator.noise is not None:
        own = simulator.noise[: len(simulator.noise) - simulator.actions.n_shares]
        drawn = [v for v in own if not isinstance(v, Disturbance)]
        return not all(isinstance(v, Choice) and len(v.values) == 1 for v in drawn)
    states = simulator.starts[:1].T.repeat(_DRAWS, axis=1)
    with simulator.seeded([0]), contextlib.suppress(ShieldGymError):
        for action in range(len(simulator.actions) if states.size else 0):
            after = simulator.step(states, action, np.empty((0, _DRAWS))).states
            if (np.ptp(after, axis=1) > 0).any():
                return True
    return False


def uselessness(shield: GridShield, problem: Problem, runs: StepLog | None) -> Finding | None:
    """A finding, if a shield that holds the starts never steps in, or keeps runs from the goal."""
    if any(not isinstance(register, Monitor) for register in shield.spec.memory):
        return None  # Its cells alone do not say what it allows.
    sets = shield.action_sets
    if shield.n_actions > 1 and (sets.all(axis=1) == sets.any(axis=1)).all():
        where = "every cell" if sets.all() else "every cell in which it allows any"
        return Finding(
            "useless",
            f"The shield allows every action in {where}, so it never steps in. Check that `safe` "
            "says what you mean, and that a step within the grid can break it."
            + " Or lower `risk`: no agent can exceed it."
            * (shield.risk is not None),
        )
    if (
        runs is None
        or problem.omitted
        or (problem.simulator.way == "compiled" and not problem.simulator.goal)
    ):
        return None
    try:
        with problem.simulator.seeded([0]):
            barred = _GoalSearch(shield, problem).is_barred(runs)
    except ShieldGymError:  # The model need not work in unsafe cells, which synthesis leaves out.
        return None
    if not barred:
        return None
    return Finding(
        "goal",
        "The shield is safe, but no run under it can reach the goal: every way there has a step "
        f"that it forbids. Loosen `safe`{'' if problem.is_finite else ', or try a finer grid'}."
        + _risk_hint(shield, problem),
    )


class _GoalSearch:
    """Looks for a path to a goal: a safe end of an episode that pays more than going on."""

    def __init__(self, shield: GridShield, problem: Problem) -> None:
        self._shield, self._problem, simulator = shield, problem, problem.simulator
        self._step, self._rng = stepper(simulator), np.random.default_rng(0)
        self._budget = _PLAIN_STEPS if simulator.noise is None else _FAST_STEPS
        self._least = -np.inf

    def is_barred(self, runs: StepLog) -> bool:
        """Whether there is a goal, and the cells that runs can reach have no step to one."""
        problem = self._problem
        if problem.simulator.goal is None and not self._find_goal_reward(runs):
            return False
        if self._is_goal(runs.outcome).any():
            return False
        reached = np.zeros(problem.spec.grid.n_cells, bool)
        cells = problem.spec.cells_at(np.vstack([problem.simulator.starts, runs.before]))
        labels = self._shield.labels.reshape(problem.n_modes, -1)
        shares, noise = self._corners(), self._mixes()
        while not (cells < 0).any() or problem.spec.outside == "unsafe":
            cells = np.unique(cells[cells >= 0])
            if not len(cells := cells[~reached[cells]]):
                return True
            reached[cells] = True
            rows, actions = np.nonzero(self._shield.action_sets[labels[:, cells]].any(axis=0))
            tries = shares.shape[1] * noise.shape[1]
            self._budget -= len(rows) * tries
            if self._budget < 0:
                break
            outcome = self._simulate(
                cells[rows].repeat(tries),
                actions.repeat(tries),
                np.tile(shares.repeat(noise.shape[1], axis=1), len(rows)),
                np.tile(noise, shares.shape[1] * len(rows)),
            )
            if self._is_goal(outcome).any():
                break
            cells = problem.spec.cells_at(outcome.states.T[outcome.terminated == 0])
        return False

    def _find_goal_reward(self, runs: StepLog) -> bool:
        """Learn what a goal pays, from steps all over the grid. Returns whether there is a goal."""
        problem, count = self._problem, min(self._budget // _EXPLORING_SHARE, 8192)
        grid, declared, rng = problem.spec.grid, problem.simulator.noise or (), self._rng
        pairs = grid.n_cells * self._shield.n_actions
        picks = np.arange(count) % pairs if pairs <= count else rng.integers(pairs, size=count)
        outcome = self._simulate(
            *np.divmod(picks, self._shield.n_actions),
            rng.random((len(grid.axes), count)),
            noise_at(declared, rng.random((len(declared), count))),
        )
        assert outcome.reward is not None
        usual = np.append(outcome.reward[outcome.terminated == 0], runs.reward[~runs.terminated])
        if not len(usual) or np.isnan(best := usual.max()):
            return False
        # Where every step costs, to end at the usual cost is a gain. Elsewhere it must stand out.
        self._least = best if best < 0 else np.nextafter(2 * best - np.median(usual), np.inf)
        return bool(self._is_goal(outcome).any())

    def _is_goal(self, outcome: Outcome) -> Bools:
        states, reward, ended, _, info = outcome
        assert reward is not None
        assert ended is not None
        found: Bools = ended & ~(reward < self._least)
        return (
            found & self._problem.safety.of_steps(states, reward, ended, info)
            if found.any()
            else found
        )

    def _simulate(self, cells: Ints, actions: Ints, shares: Floats, noise: Floats) -> Outcome:
        states, real = states_in(self._problem, cells, shares)
        real = real & self._problem.safety.of_states(np.nan_to_num(states))
        return step_each(self._step, states[:, real], actions[real], noise[:, real])

    def _corners(self) -> Floats:
        """The corners of a cell and its middle, as shares."""
        axes = self._problem.spec.grid.axes
        ends = [(0.5,) if axis.enumerated else (_INSIDE, 1 - _INSIDE) for axis in axes]
        corners = itertools.islice(itertools.product(*ends), _MOST_MIXES)
        return np.unique([*corners, (0.5,) * len(axes)], axis=0).T

    def _mixes(self) -> Floats:
        declared = self._problem.simulator.noise
        if declared is None:
            repeats = (self._shield.spec.provenance.settings or {}).get("repeats", 1)
            return np.empty((0, min(repeats, _PLAIN_DRAWS)))
        sweeps = [v.sweep() if isinstance(v, Choice) else v.sweep(3) for v in declared]
        mixes = list(itertools.islice(itertools.product(*sweeps), self._budget))
        return np.array(mixes).reshape(len(mixes), len(declared)).T
