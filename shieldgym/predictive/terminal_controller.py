"""Finds the first backup, which keeps the rule for good: the simplest one that does it well."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from shieldgym.arrays import Floats
from shieldgym.predictive.backups import Backup, LinearBackup
from shieldgym.predictive.exploration import Exploration
from shieldgym.predictive.linear_model import LinearModel
from shieldgym.predictive.simulation import BROKEN, GOES_ON, Moment
from shieldgym.predictive.tuning import Cost, minimise

_TRIAL_STEPS = 300
_MOST_CONSTANTS = 16
_DAMPING = (0.1, 0.5)
_EFFORTS = (0.1, 1.0, 10.0, 100.0, 1000.0)
_FITS, _MOST_FITS, _FIT_STEPS = 2, 6, 2500
_TUNING_STEPS, _LEARNING_STEPS = 100_000, 250_000
_AS_GOOD = 0.07
"""A simpler backup is taken if it holds at most this share fewer of the pushed states."""


def find_terminal_controllers(exploration: Exploration, own: Sequence[Backup]) -> list[Backup]:
    """The backups worth keeping, the best first. Even that one may not hold the starts."""
    simple = [*own, *_constants(exploration)]
    model, regulator = _fit(exploration, simple[0])
    simple += [model.damper(strength) for strength in _DAMPING]
    holding = [backup for backup in simple if _holds_starts(exploration, backup)]
    pushed = _pushed(exploration, holding[0] if holding else regulator)
    shares: list[float] = []
    for backup in holding:  # None can beat one that holds them all.
        shares.append(0.0 if 1 in shares else _share_held(exploration, backup, pushed))
    if max(shares, default=0) < 1 - 2 * _AS_GOOD:
        tuned = _tuned(exploration, model, regulator)
        learned = [backup for backup in (tuned, regulator) if _holds_starts(exploration, backup)][
            :1
        ]
        if not holding and not learned:
            learned = [
                _learned(exploration, min(tuned, regulator, key=lambda b: _loss(exploration, b)))
            ]
        holding += learned
        shares += [_share_held(exploration, backup, pushed) for backup in learned]
    best = next(b for b, s in zip(holding, shares, strict=True) if s >= max(shares) - _AS_GOOD)
    return [best, *(backup for backup in holding if backup is not best)]


def _constants(exploration: Exploration) -> Iterator[LinearBackup]:
    controls = exploration.simulation.controls
    if controls.listed:
        outputs = list(np.eye(controls.size)[:_MOST_CONSTANTS])
    else:
        ones = np.ones(controls.size)
        outputs = [controls.output(0 * ones).clip(-1, 1), 0 * ones, -ones, ones]
    for output in {tuple(output + 0.0): output for output in outputs}.values():
        gains = np.zeros((controls.size, len(exploration.scaling.used)))
        yield LinearBackup("a constant action", gains, output)


def _loss(exploration: Exploration, backup: Backup, count: int = 3) -> float:
    """How badly it does from a few starts."""
    steps = exploration.length(_TRIAL_STEPS)
    return sum(
        _run_loss(exploration, start, backup, steps)
        for start in exploration.starts[: exploration.effort.sample(count, 1)]
    )


def _run_loss(exploration: Exploration, moment: Moment, backup: Backup, steps: int) -> float:
    """Above 1 if it breaks the rule, the more the sooner. Below 1, the less the sooner it rests."""
    states, verdict = exploration.run(moment, backup, steps)
    if verdict is BROKEN:
        return 2 - len(states) / steps
    scaled = exploration.scaling(states)
    motion = np.linalg.norm(scaled[len(scaled) // 3 :] - scaled[-1], axis=1).mean()
    return float(motion / (motion + 0.2))


def _holds_starts(exploration: Exploration, backup: Backup) -> bool:
    """Whether it lasts a whole episode from nearly all of a few starts."""
    runs = (
        exploration.run(start, backup, exploration.length(exploration.episode))[1]
        for start in exploration.starts[: exploration.effort.sample(6, 3)]
    )
    return len(list(itertools.islice((run for run in runs if run is BROKEN), 2))) < 2


def _pushed(exploration: Exploration, backup: Backup, count: int = 32) -> list[Moment]:
    """Moments from all along the way to breaking the rule."""
    moments = []
    for start in exploration.pick(exploration.starts, exploration.effort.sample(count, 6)):
        _, verdict = exploration.run(
            start, backup, min(int(exploration.rng.integers(1, 60)), exploration.episode)
        )
        origin = exploration.simulation.here() if verdict is GOES_ON else start
        moments += exploration.pick(exploration.push(origin), 1)
    return moments


def _share_held(exploration: Exploration, backup: Backup, moments: list[Moment]) -> float:
    steps = exploration.length(_TRIAL_STEPS)
    return float(
        np.mean([exploration.run(moment, backup, steps)[1] is not BROKEN for moment in moments])
    )


def _fit(exploration: Exploration, backup: Backup) -> tuple[LinearModel, LinearBackup]:
    """Fit a model to noisy runs of the best backup so far, and take its best LQR; then again."""
    best: tuple[float, LinearModel, LinearBackup] | None = None
    loss = _loss(exploration, backup)
    for fits in range(1, _MOST_FITS + 1):
        model = _model_near(exploration, backup)
        size, count = model.effect.shape
        found = [model.regulator(np.ones(size), np.full(count, effort)) for effort in _EFFORTS]
        for regulator in [x for x in found if x is not None] or [model.damper(_DAMPING[0])]:
            own = _loss(exploration, regulator)
            best = (own, model, regulator) if best is None or own < best[0] else best
        assert best is not None
        if best[0] < loss:
            loss, _, backup = best
        if fits >= _FITS and best[0] < 1:
            break
    assert best is not None
    return best[1:]


def _model_near(exploration: Exploration, backup: Backup) -> LinearModel:
    simulation, rng = exploration.simulation, exploration.rng
    controls, steps = simulation.controls, []
    wanted = exploration.effort.of(_FIT_STEPS, 200)
    for _ in range(wanted):
        simulation.go(*exploration.pick(exploration.starts, 1))
        noise = rng.choice([0.2, 0.5] if controls.listed else [0.02, 0.05, 0.1])
        for _ in range(80):
            state = simulation.state
            action = backup.act(state, simulation.observation, controls)
            if not controls.listed:
                output = controls.output(action) + noise * rng.normal(size=controls.size)
                action = controls.action(output)
            elif rng.random() < noise:
                action = controls.sample(rng)
            verdict = simulation.step(action)
            if np.isfinite(simulation.state).all():
                steps.append((state, controls.output(action), simulation.state))
            if verdict is not GOES_ON:
                break
        if len(steps) >= wanted:
            break
    return LinearModel.fit(steps, exploration.scaling, bool(controls.listed))


def _tuned(exploration: Exploration, model: LinearModel, regulator: LinearBackup) -> LinearBackup:
    """The LQR whose costs and resting point hold the most of the pushed states, and soonest."""
    simulation, (size, count) = exploration.simulation, model.effect.shape
    limit, steps = (
        simulation.steps + exploration.effort.of(_TUNING_STEPS),
        exploration.length(100),
    )
    pushed = _pushed(exploration, regulator, 64)
    effort = min(_EFFORTS, key=lambda effort: _distance(model, effort, regulator))

    def backup_of(parameters: Floats) -> LinearBackup:
        weights, efforts, move = np.split(parameters, [size, size + count])
        found = replace(model, near=model.near + move).regulator(np.exp(weights), np.exp(efforts))
        return found or regulator

    def new_cost() -> Cost | None:
        if simulation.steps >= limit:
            return None
        moments = exploration.pick(pushed, exploration.effort.sample(6, 1)) + exploration.pick(
            exploration.starts, 1
        )

        def cost(parameters: Floats) -> float:
            backup = backup_of(parameters)
            return sum(_run_loss(exploration, moment, backup, steps) for moment in moments)

        return cost

    start = np.concatenate([np.zeros(size), np.full(count, np.log(effort)), np.zeros(size)])
    spread = np.concatenate([np.full(size + count, 1.0), np.full(size, 0.1)])
    tuned = backup_of(minimise(new_cost, start, spread, exploration.rng))
    return replace(tuned, name="LQR, tuned by cross-entropy")


def _distance(model: LinearModel, effort: float, regulator: LinearBackup) -> float:
    size, count = model.effect.shape
    other = model.regulator(np.ones(size), np.full(count, effort))
    return np.inf if other is None else float(np.abs(other.gains - regulator.gains).sum())


def _learned(exploration: Exploration, backup: LinearBackup) -> LinearBackup:
    """Any linear policy that lasts from the starts, over trials that grow as it does."""
    simulation, scaling = exploration.simulation, exploration.scaling
    limit, steps = (
        simulation.steps + exploration.effort.of(_LEARNING_STEPS),
        min(50, exploration.episode),
    )
    start = np.column_stack(scaling.parts(backup))
    losses: list[float] = []

    def backup_of(parameters: Floats) -> LinearBackup:
        table = parameters.reshape(start.shape)
        return scaling.backup("a learned linear policy", table[:, :-1], table[:, -1], None)

    def new_cost() -> Cost | None:
        nonlocal steps
        if losses and np.median(losses) < 1:
            if steps == exploration.episode:
                return None
            steps = min(2 * steps, exploration.episode)
        losses.clear()
        moments = exploration.pick(exploration.starts, exploration.effort.sample(3, 1))

        def cost(parameters: Floats) -> float:
            own = [
                _run_loss(exploration, moment, backup_of(parameters), steps) for moment in moments
            ]
            losses.append(max(own))
            return sum(own)

        return cost if simulation.steps < limit else None

    return backup_of(minimise(new_cost, start.ravel(), np.full(start.size, 0.5), exploration.rng))
