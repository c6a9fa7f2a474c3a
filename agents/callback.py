"""What a Stable-Baselines3 learner makes of a shield's interventions."""

import math
import warnings
from typing import Any

import numpy as np
from gymnasium import spaces
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.off_policy_algorithm import OffPolicyAlgorithm
from stable_baselines3.common.vec_env import VecEnv

from shieldgym.agents.recipes import LESSONS
from shieldgym.agents.vec_env import ShieldVecEnv, guard_of
from shieldgym.errors import ShieldGymError, ShieldGymWarning, quoted, require_choice, require_count
from shieldgym.predictive.growth import Growth
from shieldgym.predictive.guard import PredictiveGuard
from shieldgym.rollouts.plain_episodes import shield_layer
from shieldgym.shields.base import Shield
from shieldgym.wrappers.guards import Guard
from shieldgym.wrappers.single import batch_guard_of


class ShieldCallback(BaseCallback):
    """Teaches a learner from the shield's interventions, and lets a predictive shield grow.

    Give it to ``learn`` of any Stable-Baselines3 algorithm whose environments are under a
    `ShieldWrapper` or in a `ShieldVecEnv`. The returns that a ``Monitor`` logs have no penalty. Its
    attribute ``shield`` is the latest shield, which the trained agent should be saved with.

    Args:
        penalty: Taken off the reward that the learner sees for an action that was replaced.
        learns_from: What an off-policy learner stores for such a step: the action that ``"ran"``,
            or the ``"wanted"`` one. ``"both"`` tosses a coin between the wanted action with the
            penalty, and the one that ran without it. An on-policy learner keeps its own action,
            as does one whose action space a wrapper outside the shield has changed.
        refit_every: After this many steps, between two rollouts, a predictive shield's backups
            are refitted to the states where the agent was overruled. 0 leaves the shield as it is.
        refit_steps: How many steps each refit plays, in copies of the environment.
    """

    def __init__(
        self,
        penalty: float = 0.1,
        learns_from: str = "both",
        refit_every: int = 10_000,
        refit_steps: int = 400_000,
    ) -> None:
        super().__init__()
        if not isinstance(penalty, int | float | np.number) or not 0 <= float(penalty) < math.inf:
            raise ShieldGymError(
                f"The penalty is taken off the reward, so give 0 or more, not {quoted(penalty)}."
            )
        self._penalty = float(penalty)
        self._learns_from = require_choice("learns_from", learns_from, LESSONS)
        self._refit_every = require_count("refit_every", refit_every, 0)
        self._refit_steps = require_count("refit_steps", refit_steps)
        self.shield: Shield | None = None
        self._growth: Growth | None = None

    def _on_training_start(self) -> None:
        self._rng = np.random.default_rng([self.model.seed or 0, self.model.num_timesteps])
        self._refitted_at, self._growth = self.model.num_timesteps, None
        guards, self._holders = _guards_in(self.training_env)
        growing = [guard for guard in guards if isinstance(guard, PredictiveGuard)]
        # Behind a wrapper that maps actions, the one that ran is not in the agent's own terms.
        same = all(holder.action_space == self.model.action_space for holder in self._holders)
        self._relabels = same and isinstance(self.model, OffPolicyAlgorithm)
        self.shield = guards[0].shield if guards else None
        if self._refit_every and not guards:
            warnings.warn(
                "ShieldCallback cannot reach a shield in other processes, so it refits none. Use "
                "ShieldVecEnv or DummyVecEnv, or pass refit_every=0.",
                ShieldGymWarning,
                stacklevel=4,
            )
        if self._refit_every and growing:
            if len({guard.shield.document()["sha256"] for guard in guards}) > 1:
                raise ShieldGymError(
                    "The environments have different shields, and ShieldCallback refits one for "
                    "all. Give them the same, or pass refit_every=0."
                )
            self._growth = Growth(growing, [self.model.seed or 0, self.model.num_timesteps])

    def _on_rollout_start(self) -> None:
        step, every = self.model.num_timesteps, self._refit_every
        if self._growth is None or step // every == self._refitted_at // every:
            return
        self._refitted_at = step
        if self._growth.refit(self._refit_steps):
            self.shield = self._growth.shield
            for holder in self._holders:
                holder.shield = self.shield

    def _on_training_end(self) -> None:
        if self._growth is not None:
            self._growth.close()

    def _on_step(self) -> bool:
        infos = self.locals["infos"]
        if "shield_intervened" not in infos[0]:
            raise ShieldGymError(
                "ShieldCallback found no shield. Put the environment in a ShieldWrapper, or use "
                "ShieldVecEnv."
            )
        for row in (row for row, info in enumerate(infos) if info["shield_intervened"]):
            lesson = self._learns_from if self._relabels else "wanted"
            ran = lesson == "ran" or (lesson == "both" and self._rng.random() < 0.5)
            if ran:
                self._relabel(row, infos[row]["shield_action"])
            if not ran or lesson == "ran":
                self._penalise(row)
        return True

    def _relabel(self, row: int, action: Any) -> None:
        """SB3 stores these locals in its replay buffer once the callback has returned."""
        if isinstance(self.model.action_space, spaces.Box):
            action = self.model.policy.scale_action(action)
        self.locals["buffer_actions"][row] = action

    def _penalise(self, row: int) -> None:
        normaliser = self.model.get_vec_normalize_env()
        if normaliser is None:
            self.locals["rewards"][row] -= self._penalty
        else:
            normaliser.old_reward[row] -= self._penalty
            self.locals["rewards"][row] = normaliser.normalize_reward(normaliser.old_reward)[row]


def _guards_in(venv: VecEnv) -> tuple[list[Guard], list[Any]]:
    """The guards of a vector's environments, and the objects that name their shield."""
    inner = venv.unwrapped
    envs = getattr(inner, "envs", ())
    if isinstance(inner, ShieldVecEnv):
        guard, envs = guard_of(inner)
        if guard is not None:
            return [guard], [inner]
    wrappers = [wrapper for wrapper in map(shield_layer, envs) if wrapper is not None]
    return [batch_guard_of(wrapper) for wrapper in wrappers], wrappers
