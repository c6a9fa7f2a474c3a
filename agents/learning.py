"""The training loop: learn, validate at intervals, and keep the folder up to date."""

import io
import time
from pathlib import Path
from typing import Any

from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.logger import Logger, TensorBoardOutputFormat
from stable_baselines3.common.off_policy_algorithm import OffPolicyAlgorithm

from shieldgym.agents import folder as files
from shieldgym.agents.agent import Agent, agent_of
from shieldgym.agents.callback import ShieldCallback
from shieldgym.agents.config import Config
from shieldgym.agents.curve import write_csv, write_picture
from shieldgym.agents.dp import solve
from shieldgym.agents.folder import Checkpoint, Record
from shieldgym.agents.networks import make_learner
from shieldgym.agents.resuming import restore, store_replay
from shieldgym.agents.task import judges_safety
from shieldgym.agents.validation import rank, validate
from shieldgym.agents.vec_env import ShieldVecEnv
from shieldgym.rollouts.experiment import Experiment
from shieldgym.runtime.files import replacing
from shieldgym.runtime.progress import Progress

_TOTALS = ("episodes", "unsafe_episodes", "replaced_actions")
"""The counts that a `ShieldVecEnv` keeps and a `Record` stores."""


class Stopwatch:
    """Adds the wall and CPU time of this call of `train` to those that a record already has."""

    def __init__(self, record: Record) -> None:
        self._record = record
        self._origins = time.monotonic() - record.seconds, time.process_time() - record.cpu_seconds

    def read(self) -> float:
        self._record.seconds = round(time.monotonic() - self._origins[0], 2)
        self._record.cpu_seconds = round(time.process_time() - self._origins[1], 2)
        return self._record.seconds


def plan(
    folder: Path, config: Config, record: Record, experiment: Experiment, progress: bool
) -> None:
    """Run dynamic programming, and store its policy as the run's only checkpoint."""
    watch = Stopwatch(record)
    table = solve(experiment, config.recipe, progress)
    agent = Agent(config, table, experiment.env, experiment.choices)
    verdict = validate(experiment, agent, config.recipe["validation_runs"], config.seed)
    _write(folder / files.TABLE, table.to_bytes())
    record.checkpoints, record.finished = [Checkpoint(0, watch.read(), *verdict, 0, 0)], True
    files.write_record(folder, record)


class Learning(BaseCallback):
    """Trains a learner, from the step that the record has reached to the recipe's last step."""

    def __init__(
        self,
        folder: Path,
        config: Config,
        record: Record,
        experiment: Experiment,
        venv: ShieldVecEnv,
    ) -> None:
        super().__init__()
        self._folder, self._config, self._record = folder, config, record
        self._experiment, self._venv, self._watch = experiment, venv, Stopwatch(record)
        # A resumed run must not replay the episodes that it began with.
        self._learner = make_learner(config, venv, (config.seed + 7919 * record.steps) % 2**32)
        observed = experiment.shield if config.memory else None
        policy, recipe = self._learner.policy, config.recipe
        self._agent = agent_of(config, policy, experiment.env, experiment.choices, observed)
        grows = recipe["refits"] and experiment.shield and not experiment.direct
        self._lessons = ShieldCallback(
            recipe["penalty"] * recipe["reward_scale"],
            recipe["learns_from"],
            -(-recipe["steps"] // (recipe["refits"] + 1)) if grows else 0,
            recipe["refit_steps"],
        )
        self._interval = max(config.recipe["steps"] // config.recipe["checkpoints"], 1)
        self._unsaved_best: bytes | None = None
        self._refilled_at = 0
        if record.checkpoints:
            self._restore()

    def run(self, progress: bool) -> None:
        """Train. However this ends, the folder then holds the best agent and the latest one."""
        record, learner = self._record, self._learner
        left = self._config.recipe["steps"] - record.steps
        board = TensorBoardOutputFormat(str(self._folder / "tensorboard"))
        learner.set_logger(Logger(None, [board]))
        record.finished = False
        try:
            with Progress("Training", left, progress) as self._bar:
                if not record.checkpoints:
                    self._checkpoint()
                log_interval: Any = None
                learner.learn(left, [self._lessons, self], log_interval, reset_num_timesteps=False)
                self._checkpoint()
            record.finished = True
        finally:
            board.close()
            self._venv.close()
            if record.checkpoints:
                self._save()
                write_picture(self._folder, self._config, record, judges_safety(self._experiment))

    def _on_step(self) -> bool:
        # SB3 has counted one step of each episode, however long its action was held.
        taken = self.locals["infos"][0]["steps"] if self._config.recipe.get("repeat", 1) > 1 else 1
        self._learner.num_timesteps += (taken - 1) * self._venv.num_envs
        step, record = self._learner.num_timesteps, self._record
        if isinstance(self._learner, OffPolicyAlgorithm) and step >= self._refilled_at:
            self._learner.gradient_steps = self._config.recipe["gradient_steps"]
        due = step // self._interval > record.checkpoints[-1].step // self._interval
        if due and step + self._interval // 2 < self._config.recipe["steps"]:
            self._checkpoint()
        best = record.checkpoints[record.best].cost
        self._bar.advance(taken * self._venv.num_envs, f"(best cost {best:.4g})")
        return True

    def _checkpoint(self) -> None:
        record, runs = self._record, self._config.recipe["validation_runs"]
        shield = self._venv.shield
        experiment = self._experiment if shield is None else self._experiment.under(shield)
        verdict = validate(experiment, self._agent, runs, self._config.seed)
        counts = (getattr(self._venv, name) for name in _TOTALS)
        latest = Checkpoint(self._learner.num_timesteps, self._watch.read(), *verdict, *counts)
        best = record.checkpoints[record.best] if record.checkpoints else latest
        weights, index = self._serialised(), len(record.checkpoints)
        record.checkpoints.append(latest)
        if rank(latest, self._experiment, runs) <= rank(best, self._experiment, runs):
            self._unsaved_best, record.best = weights, index
        logger = self._learner.logger
        logger.record("validation/cost", latest.cost)
        logger.record("validation/unsafe_runs", latest.unsafe_runs)
        logger.record("rollout/unsafe_episodes", latest.unsafe_episodes)
        logger.dump(latest.step)
        self._save(weights)

    def _save(self, weights: bytes | None = None) -> None:
        record, venv = self._record, self._venv
        if self._unsaved_best is not None:
            _write(self._folder / files.BEST, self._unsaved_best)
            self._unsaved_best = None
        _write(self._folder / files.LAST, weights or self._serialised())
        store_replay(self._folder, self._learner)
        if venv.shield is not None and venv.shield is not self._experiment.shield:
            venv.shield.save(self._folder / files.SHIELD)
        record.steps = self._learner.num_timesteps
        for name in _TOTALS:
            setattr(record, name, getattr(venv, name))
        self._watch.read()
        files.write_record(self._folder, record)
        write_csv(self._folder, record)

    def _serialised(self) -> bytes:
        file = io.BytesIO()
        self._learner.save(file)
        return file.getvalue()

    def _restore(self) -> None:
        record, learner = self._record, self._learner
        has_replay = restore(self._folder, learner)
        learner.num_timesteps = record.steps
        for name in _TOTALS:
            setattr(self._venv, name, getattr(record, name))
        if isinstance(learner, OffPolicyAlgorithm) and not has_replay:
            # Updates on a nearly empty replay buffer would undo much.
            learner.gradient_steps = 0
            self._refilled_at = record.steps + min(learner.learning_starts, record.steps)


def _write(path: Path, data: bytes) -> None:
    with replacing(path) as file:
        file.write(data)
