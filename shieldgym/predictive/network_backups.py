"""Trains a network to reach the terminal set, by PPO (Schulman et al., 2017).

A play that passes is worth 1, and one that breaks the rule less than 0. Each step on the way earns
a little, and more the nearer it is to the set. The network is only ever a proposal: every plan is
played before it is relied on, so a bad one costs freedom and never safety.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.special import softmax

from shieldgym.arrays import Floats
from shieldgym.predictive.backups import ExploringBackup, NeuralBackup
from shieldgym.predictive.exploration import Exploration
from shieldgym.predictive.layers import Layer
from shieldgym.predictive.network import Network
from shieldgym.predictive.planner import Planner, Recovery
from shieldgym.predictive.simulation import BROKEN, Moment

NAME = "a learned network"
_WIDTH, _BATCH, _MINIBATCH, _EPOCHS = 64, 1024, 256, 6
_CLIP, _LAMBDA, _RATE, _CRITIC_RATE, _ENTROPY = 0.2, 0.9, 6e-4, 2e-3, 0.01
_SPREAD, _LEAST_SPREAD, _FAILURE = 0.4, 0.1, -0.3
_DECISIONS = 50
"""An action is held for so long that a play has about this many. That helps it to explore."""
_MOST_HOLD = 4
_WIDEST_HANDOVER = 16.0

Start = tuple[Moment, Sequence[Any]]
"""A moment, and the actions that are played from it before the backup."""


class _Batch(NamedTuple):
    """A row for each of the network's decisions."""

    inputs: Floats
    outputs: Floats
    """With the noise that was added to them."""
    advantages: Floats
    returns: Floats


class NetworkTrainer:
    """It keeps what it has learned from one call of `train` to the next.

    It starts from the ``earlier`` network, or else as an imitation of the terminal controller.
    """

    def __init__(self, exploration: Exploration, states: Floats, earlier: NeuralBackup | None):
        self._exploration, self._rng = exploration, exploration.rng
        self._controls, used = exploration.simulation.controls, exploration.scaling.used
        self._centre = states.mean(axis=0)
        self._units = used / np.maximum(states.std(axis=0), exploration.scaling.spread / 2)
        sizes = (len(used), _WIDTH, _WIDTH)
        self._actor = Network((*sizes, self._controls.size), self._rng, self._controls.size)
        self._critic = Network((*sizes, 1), self._rng)
        self._actor.extra[:], self._rounds, self._imitates = np.log(_SPREAD), 0, earlier is None
        self._level = 1.0 if earlier is None else earlier.level
        shapes = [layer.gains.shape for layer in self._actor.layers]
        if earlier is not None and shapes == [layer.gains.shape for layer in earlier.layers]:
            for own, given in zip(self._actor.layers, earlier.layers, strict=True):
                own.gains[:], own.offset[:] = given
            gains, offset = self._actor.layers[0]
            offset += gains @ self._centre
            gains /= np.where(used, self._units, 1.0)

    def backup(self, rounded: bool = True) -> NeuralBackup:
        """The network as it is now, on unscaled states. Rounding keeps its file small."""
        (gains, offset), *others = self._actor.layers
        short: Callable[[Floats], Floats] = _short if rounded else np.copy
        gains = short(gains * self._units)
        layers = [Layer(gains, offset - gains @ self._centre), *others]
        return NeuralBackup(NAME, tuple(Layer(*map(short, x)) for x in layers), self._level)

    def train(self, recovery: Recovery, draw: Callable[[], Start], budget: int) -> NeuralBackup:
        """For ``budget`` played steps, in plays of ``recovery``'s horizon from what is drawn."""
        simulation = self._exploration.simulation
        planner = Planner(simulation, replace(recovery, margin=None))
        hold = int(np.clip(recovery.horizon // _DECISIONS, 1, _MOST_HOLD))
        limit = simulation.steps + budget
        self._actor.extra[:] = np.maximum(self._actor.extra, np.log(_SPREAD / 2))
        if self._imitates:
            self._imitate(planner, draw, simulation.steps + budget // 20)
        while simulation.steps < limit:
            network, plays = self.backup(rounded=False), list[_Batch]()
            while sum(len(play.inputs) for play in plays) < _BATCH and simulation.steps < limit:
                plays += self._played(planner, network, draw(), hold)
            if plays:
                share_left = (limit - simulation.steps) / budget
                self._update(_Batch(*map(np.concatenate, zip(*plays, strict=True))), share_left)
        return self.backup()

    def _scaled(self, states: Floats) -> Floats:
        return np.asarray(np.nan_to_num((states - self._centre) * self._units).clip(-1e3, 1e3))

    def _imitate(self, planner: Planner, draw: Callable[[], Start], limit: int) -> None:
        """Fit the network to the terminal controller's actions, in those of its plays that pass.

        Those that fail show how far outside the terminal set that controller can take over.
        """
        states, outputs, failed = list[Floats](), list[Floats](), list[Floats]()
        self._imitates = False
        while planner.simulation.steps < limit:
            moment, first = draw()
            if (play := planner.play(moment, first, planner.terminal_backup)).passed:
                states += [moment.state, *play.states][len(first) : -1]
                outputs += map(self._controls.output, play.actions[len(first) :])
            elif len(play.states) > len(first):
                failed.append([moment.state, *play.states][len(first)])
        if (terminal := planner.recovery.terminal) is not None:
            nearest = np.quantile(terminal.levels(np.array(failed)), 0.1) if failed else np.inf
            self._level = round(float(np.clip(nearest / 2, 1, _WIDEST_HANDOVER)), 2)
        inputs, targets = (
            self._scaled(np.reshape(states, (-1, len(self._units)))),
            np.array(outputs),
        )
        for _ in range(min(len(states), 600)):
            rows = self._rng.integers(len(states), size=_MINIBATCH)
            wanted = targets[rows] * (2 if self._controls.listed else 1)
            self._actor.descend((self._actor(inputs[rows]) - wanted) / _MINIBATCH, _CRITIC_RATE)

    def _played(
        self, planner: Planner, network: NeuralBackup, start: Start, hold: int
    ) -> list[_Batch]:
        """The decisions of one play, with generalised advantages. It may have had none."""
        (moment, first), recovery = start, planner.recovery
        shape = recovery.horizon // hold + 1, self._controls.size
        if self._controls.listed:
            noise = self._rng.gumbel(size=shape)  # The highest sum is then a draw from the softmax.
        else:
            noise = self._rng.normal(size=shape) * np.exp(self._actor.extra)
        play = planner.play(moment, first, ExploringBackup(network, noise, hold))
        states = np.array([moment.state, *play.states])[len(first) :]
        if len(states) < 2:
            return []
        levels = np.ones(len(states))
        if recovery.terminal is not None:
            levels = np.nan_to_num(recovery.terminal.levels(states), nan=np.inf)
            if len(
                inside := np.flatnonzero(levels[1:] <= self._level)
            ):  # The terminal controller took over.
                states = states[: inside[0] + 2]
        times = np.append(np.arange(0, len(states) - 1, hold), len(states) - 1)
        inputs = self._scaled(states[times])
        values, discount = self._critic(inputs)[:, 0], 1 - 2 * hold / max(recovery.horizon, 20)
        if play.passed or play.verdict is BROKEN:
            values[-1] = 1.0 if play.passed else _FAILURE
        rewards = (1 - discount) * 0.8 / (1 + np.log1p(levels[times[1:]]) / 2)
        advantages = rewards + discount * values[1:] - values[:-1]
        for row in reversed(range(len(advantages) - 1)):
            advantages[row] += discount * _LAMBDA * advantages[row + 1]
        outputs = self._actor(inputs[:-1]) + noise[: len(advantages)]
        return [_Batch(inputs[:-1], outputs, advantages, advantages + values[:-1])]

    def _update(self, batch: _Batch, share_left: float) -> None:
        self._rounds += 1
        advantages = (batch.advantages - batch.advantages.mean()) / (batch.advantages.std() + 1e-6)
        before = self._likelihood(self._actor(batch.inputs), batch.outputs)[0]
        count, rate = max(len(advantages) // _MINIBATCH, 1), _RATE * min(0.3 + 2 * share_left, 1)
        for _ in range(_EPOCHS):
            for rows in np.array_split(self._rng.permutation(len(advantages)), count):
                inputs = batch.inputs[rows]
                errors = self._critic(inputs) - batch.returns[rows, None]
                self._critic.descend(errors / len(rows), _CRITIC_RATE)
                if self._rounds > 1:  # The first advantages come from a critic that knows nothing.
                    self._improve(inputs, batch.outputs[rows], advantages[rows], before[rows], rate)

    def _improve(
        self, inputs: Floats, outputs: Floats, advantages: Floats, before: Floats, rate: float
    ) -> None:
        """One step on the clipped objective."""
        actor = self._actor
        now, by_mean, by_spread = self._likelihood(means := actor(inputs), outputs)
        ratios = np.exp((now - before).clip(max=5))
        counts = np.where(advantages > 0, ratios < 1 + _CLIP, ratios > 1 - _CLIP)
        weights = (-advantages * ratios * counts / len(ratios))[:, None]
        actor.extra_slopes[:] = (weights * by_spread).sum(axis=0)
        # Far beyond a bound, or far above the other scores, noise would change no action.
        bound = 3 if self._controls.listed else 1
        pull = _ENTROPY * (means - means.clip(-bound, bound)) / len(ratios)
        actor.descend(weights * by_mean + pull, rate)
        actor.extra[:] = actor.extra.clip(np.log(_LEAST_SPREAD), 0)

    def _likelihood(self, means: Floats, outputs: Floats) -> tuple[Floats, Floats, Floats]:
        """The log of each action's, and its gradients by the means and by the log of the spread."""
        if self._controls.listed:
            chances, taken = softmax(means, axis=1), np.eye(means.shape[1])[outputs.argmax(axis=1)]
            return np.log((chances * taken).sum(axis=1) + 1e-12), taken - chances, 0 * means
        spread = np.exp(self._actor.extra)
        gaps = (outputs - means) / spread
        return -(gaps**2 / 2 + self._actor.extra).sum(axis=1), gaps / spread, gaps**2 - 1


def _short(numbers: Floats) -> Floats:
    return np.array([float(f"{x:.7g}") for x in numbers.ravel()]).reshape(numbers.shape)
