"""Dynamic programming under the shield, on a lattice of states: a baseline for learned agents."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import ndimage, sparse

from shieldgym.agents.lattice import Lattice, Table
from shieldgym.agents.recipes import Recipe
from shieldgym.agents.task import count_allowed, native_model
from shieldgym.arrays import Bools, Floats, Ints
from shieldgym.errors import ShieldGymError
from shieldgym.models.compiled import CompiledModel
from shieldgym.models.noise import noise_at
from shieldgym.rollouts.experiment import Experiment
from shieldgym.rollouts.judge import breaks
from shieldgym.runtime.progress import Progress
from shieldgym.spec.variables import Variable

_MOST_SCORES = 12_000_000
"""How many numbers the tables of all steps may hold together."""


def lattice_for(experiment: Experiment, recipe: Recipe) -> Lattice:
    """The lattice to plan on. It raises if dynamic programming does not fit the experiment."""
    model = native_model(experiment.env)
    if model is None:
        raise ShieldGymError(
            "Dynamic programming needs a CompiledModel with no wrapper that changes it, and "
            f"{type(experiment.env.unwrapped).__name__} is not one. Use dqn or ppo."
        )
    memory = experiment.shield.spec.memory if experiment.shield else ()
    if (register := memory[0] if memory else experiment.safety.monitor) is not None:
        raise ShieldGymError(
            "Dynamic programming (dp) plans on the state alone, and here the best action also "
            f"depends on a memory: {register.summary()}. Use dqn or ppo."
        )
    Lattice.over(model.variables, recipe["points"])  # This explains a variable with no range.
    # The best policy may leave the usual range, as the ball's does.
    wide = [_widened(variable, recipe["margin"]) for variable in model.variables]
    rough = Lattice.over(wide, recipe["points"])
    points = rough.points()
    live = points[_allowed(experiment, model, points).any(axis=1)]
    if not len(live):
        raise ShieldGymError(
            "No point of the lattice is safe and allows an action. Check the shield and the "
            "variables' ranges, or raise the points (--set points=N)."
        )
    # The points are then spent only on the box that a safe run can be in.
    spacing = (rough.high - rough.low) / np.maximum(rough.shape - 1, 1)
    spacing = np.where([v.discrete for v in wide], np.ceil(spacing) * ~rough.exact, spacing)
    lows = np.maximum(live.min(axis=0) - spacing, rough.low).tolist()
    highs = np.minimum(live.max(axis=0) + spacing, rough.high).tolist()
    boxed = [
        replace(v, low=math.floor(low), high=math.ceil(high))
        if v.discrete
        else replace(v, low=low, high=high)
        for v, low, high in zip(wide, lows, highs, strict=True)
    ]
    lattice = Lattice.over(boxed, recipe["points"])
    return lattice if _allowed(experiment, model, lattice.points()).any() else rough


def solve(experiment: Experiment, recipe: Recipe, progress: bool) -> Table:
    """The least expected cost, undiscounted, over the steps of an episode."""
    lattice, model = lattice_for(experiment, recipe), native_model(experiment.env)
    assert model is not None
    points = lattice.points()
    masks = _allowed(experiment, model, points)
    live = count_allowed(masks) > 0
    stand_in = _nearest(live, lattice)
    draws = _noise_draws(model, recipe["samples"])
    costs, transitions = _tabulate(experiment, lattice, points[live], stand_in, draws, progress)
    barred = np.where(masks[live].T, 0.0, np.inf)
    horizon = _horizon(experiment, model, draws)
    kept = _kept_horizons(horizon, max(_MOST_SCORES // masks.size, 2))
    values, tables = np.zeros(costs.shape[1]), []
    with Progress("Planning", horizon, progress) as bar:
        for to_go in range(1, horizon + 1):
            totals = costs + (transitions @ values).reshape(costs.shape)
            values, earlier = (totals + barred).min(axis=0), values
            # Where every episode ends by itself, the values soon stop changing.
            settled = np.array_equal(values, earlier)
            if to_go in kept or settled:
                gains = (values - totals).T
                # Scaling changes no choice, and lets half precision hold any size of cost.
                tables.append((gains / (np.abs(gains).max() or 1.0)).astype(np.float16)[stand_in])
            bar.advance()
            if settled:
                break
    layers = np.searchsorted(kept, np.arange(horizon, 0, -1)).clip(max=len(tables) - 1)
    return Table(lattice, np.array(tables), layers)


def _horizon(experiment: Experiment, model: CompiledModel, draws: Floats) -> int:
    """The number of steps in an episode, or its mean if ``max_time`` ends the episode."""
    by_clock = model.max_time / np.mean(model.duration(draws))
    return max(math.ceil(min(experiment.max_steps, by_clock)), 1)


def _kept_horizons(horizon: int, most: int) -> Ints:
    """The numbers of remaining steps that get a table. If not all fit, most are near the end."""
    if horizon <= most:
        return np.arange(1, horizon + 1)
    return np.unique(np.geomspace(1, horizon, most).round().astype(np.int64))


def _widened(variable: Variable, margin: float) -> Variable:
    assert variable.low is not None
    assert variable.high is not None
    extra = 0.0 if variable.discrete else margin * (variable.high - variable.low)
    return replace(variable, low=variable.low - extra, high=variable.high + extra)


def _allowed(experiment: Experiment, model: CompiledModel, points: Floats) -> Bools:
    """The mask of each point. It is empty if the point is unsafe, or outside the model's domain."""
    real = np.array(experiment.safety.of_states(points.T))
    if model.domain is not None:
        names = (variable.name for variable in model.variables)
        real &= model.condition(model.domain)(dict(zip(names, points.T, strict=True)))
    masks: Bools = real[:, None].repeat(len(model.action_names), axis=1)
    if experiment.shield is not None:
        masks &= experiment.shield.mask(points)
    return masks


def _nearest(live: Bools, lattice: Lattice) -> Ints:
    """For each point, the index of the nearest point that allows an action, among all such points.

    A run under the shield never reaches a point that allows nothing. If that had a value of its
    own, interpolation would mix it into the values of its neighbours.
    """
    shape = tuple(lattice.shape.tolist())
    nearest: Any = ndimage.distance_transform_edt(
        ~live.reshape(shape), return_distances=False, return_indices=True
    )
    numbers: Ints = (np.cumsum(live) - 1)[np.ravel_multi_index(tuple(nearest), shape).ravel()]
    return numbers


def _tabulate(
    experiment: Experiment,
    lattice: Lattice,
    points: Floats,
    stand_in: Ints,
    draws: Floats,
    progress: bool,
) -> tuple[Floats, Any]:
    """Expected costs ``(actions, n)``, and the matrix from (action, point) to the next point."""
    model: Any = experiment.env.unwrapped
    n_actions = len(model.action_names)
    states, actions = np.tile(points, (n_actions, 1)), np.repeat(np.arange(n_actions), len(points))
    costs = np.zeros(len(states))
    transitions: Any = sparse.csr_array((len(states), len(points)))
    with Progress("Simulating", draws.shape[1], progress) as bar:
        for noise in draws.T:
            steps = model.play(states, actions, np.repeat(noise[:, None], len(states), axis=1))
            broken = breaks(experiment.safety, steps.states, steps.rewards, steps.terminated)
            unsafe, ends = steps.unsafe | broken, steps.terminated
            # Under a shield, ending unsafely must not look like a way to save cost.
            ends = ends | unsafe if experiment.shield is None else ends & ~unsafe
            indices, weights = lattice.corners(steps.states)
            entries = (weights * ~ends).T.ravel(), stand_in[indices.T.ravel()]
            starts = np.arange(len(states) + 1) * len(indices)
            part = sparse.csr_array((*entries, starts), shape=transitions.shape)
            part.sum_duplicates()
            transitions += part
            costs -= steps.rewards
            bar.advance()
    return costs.reshape(n_actions, -1) / draws.shape[1], transitions / draws.shape[1]


def _noise_draws(model: CompiledModel, samples: int) -> Floats:
    """``(m, n)`` evenly spread draws: Sobol' points, ``samples`` rounded up to a power of two."""
    from scipy.stats import qmc

    if not model.disturbances:
        return np.empty((0, 1))
    sobol = qmc.Sobol(len(model.disturbances), scramble=False)
    shares = sobol.random_base2(math.ceil(math.log2(samples)))
    return noise_at(model.disturbances, (shares + 0.5 / len(shares)).T.copy())
