"""The shield around a Gymnasium vector environment, with one look-up a step."""

from typing import Any

import numpy as np
from gymnasium.envs.registration import EnvSpec
from gymnasium.vector import (
    AsyncVectorEnv,
    AutoresetMode,
    SyncVectorEnv,
    VectorEnv,
    VectorWrapper,
)
from gymnasium.vector.utils import batch_space

from shieldgym.arrays import Bools, Floats, Ints
from shieldgym.errors import ShieldGymError, quoted
from shieldgym.formats.load import as_shield
from shieldgym.models.vector import ModelVectorEnv
from shieldgym.reading.state import StateSource
from shieldgym.runtime.files import PathLike
from shieldgym.shields.base import Shield
from shieldgym.shields.memory import Step
from shieldgym.wrappers.choices import Choices, combine
from shieldgym.wrappers.guard import Guard, Replacement
from shieldgym.wrappers.memory import BatchMemory, reads
from shieldgym.wrappers.observations import Display, memory_size
from shieldgym.wrappers.tap import Tap, rounds, tapping
from shieldgym.wrappers.vector_fit import UnshieldedSpec, check_vector
from shieldgym.wrappers.vector_resets import Infos, end_early, flagged, restart, restarting
from shieldgym.wrappers.vector_states import VectorStates


class ShieldVectorWrapper(VectorWrapper):
    """`ShieldWrapper` for a vector environment, in any autoreset mode, with the same arguments.

    ``info["action_mask"]`` and `action_masks` always go with the observations just returned.
    Under same-step autoreset, ``info["final_info"]`` has the mask of each final observation, unless
    that state was in another process. ``state`` is the attribute of each environment, or a
    function of the unwrapped vector environment that returns ``(num_envs, k)`` states.
    """

    def __init__(
        self,
        env: VectorEnv[Any, Any, Any],
        shield: Shield | PathLike,
        *,
        on_forbidden: str = "replace",
        on_empty: str = "warn",
        state: StateSource = None,
        replacement: Replacement = "first",
        penalty: float = 0.0,
        discrete: bool = False,
        allow_mismatch: bool = False,
        mask_in_observation: bool = False,
        memory_in_observation: bool = False,
    ) -> None:
        if not isinstance(env, VectorEnv):
            raise ShieldGymError(
                f"Expected a vector environment from gym.make_vec, not {quoted(env)}. "
                "For one environment, or inside an SB3 VecEnv, use ShieldWrapper."
            )
        super().__init__(env)
        self.shield = as_shield(shield)
        self._reader = VectorStates(env.unwrapped, state, self.shield)
        actions = check_vector(self.shield, env, self._reader, allow_mismatch)
        self._choices = Choices(actions, env.single_action_space, discrete)
        self._guard = Guard(
            self.shield, self._choices, on_forbidden, on_empty, replacement, penalty
        )
        self.single_action_space = self._choices.space
        self.action_space = batch_space(self._choices.space, self.num_envs)
        # The attribute comes first: environments of one class can share their metadata.
        declared = env.metadata.get("autoreset_mode", AutoresetMode.NEXT_STEP)
        self._mode = AutoresetMode(getattr(env.unwrapped, "autoreset_mode", declared))
        resets_some = isinstance(env.unwrapped, SyncVectorEnv | AsyncVectorEnv | ModelVectorEnv)
        if on_empty == "truncate" and not resets_some:
            raise ShieldGymError(
                f"on_empty='truncate' must reset single episodes, which {env.unwrapped} cannot. "
                "Make it with vectorization_mode='sync'."
            )
        self._memory = BatchMemory(self.shield, self.num_envs)
        memory = memory_size(self.shield) if memory_in_observation else 0
        self._display = Display(
            env.single_observation_space, memory, len(actions) * mask_in_observation
        )
        if self._display:
            self.single_observation_space = self._display.space
            self.observation_space = batch_space(self._display.space, self.num_envs)
        needs_finals = mask_in_observation or (memory and "after" in reads(self.shield))
        if needs_finals and self._mode is AutoresetMode.SAME_STEP and not self._reader.sees_finals:
            raise ShieldGymError(
                f"Under same-step autoreset, {type(env.unwrapped).__name__} hides the final "
                "states, so their observations cannot show the mask or the memory. Use another "
                "autoreset mode, or put a ShieldWrapper on each environment."
            )
        self._env_actions = np.array(self._choices.env_actions)
        self._everywhere = np.ones(self.num_envs, bool)
        self._states: Floats | None = None
        self._masks = np.ones((self.num_envs, len(actions)), bool)
        self._own = self._masks.copy()
        self._empty, self._ended, self._cut = np.zeros((3, self.num_envs), bool)

    @property
    def memory(self) -> Floats:
        """What the shield remembers, with a row for each episode."""
        self._notice_jumps()
        return self._memory.values.copy()

    @property
    def spec(self) -> EnvSpec | None:  # type: ignore[override]
        """Gymnasium records no vector wrapper in a spec, so making another from it warns."""
        return self.env.spec and UnshieldedSpec.of(self.env.spec)

    def reset(self, *, seed: Any = None, options: Infos | None = None) -> tuple[Any, Infos]:
        chosen = np.array((options or {}).get("reset_mask", self._everywhere))
        observations, infos = self.env.reset(seed=seed, options=options and dict(options))
        self._guard.seed(seed)
        self._ended, self._cut = self._ended & ~chosen, self._cut & ~chosen
        self._memory.restart(chosen)
        self._look(self._reader(), infos, self._ended)
        added = {"shield_intervened": ~self._everywhere, "shield_empty": self._empty.copy()}
        return self._shown(observations, infos, added)

    def step(self, actions: Any) -> tuple[Any, Any, Any, Any, Infos]:
        if self._states is None:
            raise ShieldGymError("Call reset() on the shielded environment first.")
        self._notice_jumps()
        # Under next-step autoreset, the action after an episode's end is ignored.
        live, same_step = ~self._ended, self._mode is AutoresetMode.SAME_STEP
        columns, intervened = self._allowed(actions, self._states, live)
        was_empty = self._empty & live
        taps = self._reader.taps(bool(self.shield.frame.memory), same_step)
        with tapping(taps):
            result = restarting(self.env, self._env_actions[columns], self._cut)
        observations, rewards, terminated, truncated, infos = result
        states, done = self._reader(), terminated | truncated
        finals = self._reader.finals(states, infos, taps) if same_step else states
        if self.shield.frame.memory:
            after = states if finals is None else finals
            self._remember(Step(self._states, columns, after, rewards, terminated), live, taps)
        if self._guard.penalty:
            rewards = rewards - self._guard.penalty * intervened
        added = {
            "shield_action": self._choices.agent_actions(columns),
            "shield_intervened": intervened,
        }
        if same_step and done.any():
            infos = self._finish(infos, done, finals, added | {"shield_empty": was_empty})
        self._memory.restart(done if same_step else ~live)
        self._look(states, infos, terminated & (not same_step))
        added["shield_empty"] = empty = was_empty | self._empty
        self._cut = empty & ~done & (self._guard.on_empty == "truncate")
        truncated = truncated | self._cut
        if not same_step:
            self._ended = terminated | truncated
        elif self._cut.any():
            cut, self._cut = self._cut, ~self._everywhere
            infos = end_early(self.env, observations, infos, cut)
            infos = self._finish(infos, cut, states, added)
            observations, infos = restart(self.env, cut, infos)
            self._memory.restart(cut)
            self._look(self._reader(), infos, self._cut)
        observations, infos = self._shown(observations, infos, added)
        infos["_shield_action"] = live
        return observations, rewards, terminated, truncated, infos

    def action_masks(self) -> Bools:
        """``(num_envs, n_actions)``: the actions allowed now. No row is all false."""
        self._notice_jumps()
        return self._masks.copy()

    def _allowed(self, actions: Any, states: Floats, live: Bools) -> tuple[Ints, Bools]:
        """The columns to run, and which of them replace the agent's."""
        columns = self._choices.columns(actions, self.num_envs).copy()
        forbidden = ~self._masks[np.arange(self.num_envs), columns]
        intervened = forbidden & live
        if self._ended.any():
            columns[forbidden] = self._masks[forbidden].argmax(axis=1)
        if intervened.any():
            rows = states[intervened], self._masks[intervened], np.asarray(actions)[intervened]
            blames = self._guard.on_forbidden == "raise"
            safe = self._memory.look(states)[1][intervened] if blames else None
            columns[intervened] = self._guard.replace(*rows, safe)
        return columns, intervened

    def _remember(self, step: Step, live: Bools, taps: list[Tap]) -> None:
        if not taps:
            self._memory.follow(Step._make(np.asarray(part)[live] for part in step), live)
            return
        for rows, real in rounds(taps, self._choices):
            self._memory.follow(real, rows)

    def _notice_jumps(self) -> None:
        """Look again, if someone has set a state since."""
        if (
            self._states is not None
            and (states := self._reader()).tobytes() != self._states.tobytes()
        ):
            self._look(states, {}, self._ended)

    def _look(self, states: Floats, infos: Infos, ended: Bools) -> None:
        self._take_own(self._own, infos)
        if (called := self._reader.own_masks()) is not None:
            self._own = self._choices.own_masks([*map(_whole, called)], self.num_envs)
        labels, safe = self._memory.look(states)
        self._masks, empty = combine(safe, self._own)
        self._empty = empty & ~ended
        if self._empty.any():
            first, self._states = self._empty.argmax(), states[:0]  # To raise again next time.
            self._guard.meet_empty(states[first].tolist(), labels[first], safe[first])
        self._states = states

    def _take_own(self, own: Bools, infos: Infos) -> None:
        if "action_mask" in infos and (given := infos.get("_action_mask", self._everywhere)).any():
            rows = [*map(_whole, infos["action_mask"][given])]
            own[given] = self._choices.own_masks(rows, len(rows))

    def _finish(self, infos: Infos, done: Bools, states: Floats | None, added: Infos) -> Infos:
        """Under same-step autoreset: complete what is said of the episodes that have ended."""
        final, masks = infos.get("final_info", {}), self._masks
        if states is not None:
            own, masks = np.ones((2, *masks.shape), bool)
            self._take_own(own, {**final, "_action_mask": final.get("_action_mask", done) & done})
            masks[done] = combine(self._memory.look(states[done], done)[1], own[done])[0]
            added = added | {"action_mask": masks.astype(np.int8)}
        if self._display:
            last, memory = infos["final_obs"], self._memory.features()
            for i in np.flatnonzero(done):
                last[i] = self._display.one(last[i], memory[i], masks[i])
        return {**infos, "final_info": flagged(final, added, done)}

    def _shown(self, observations: Any, infos: Infos, added: Infos) -> tuple[Any, Infos]:
        if self._display:
            observations = self._display.batch(observations, self._memory.features(), self._masks)
        added = {"action_mask": self._masks.astype(np.int8), **added}
        flags = {f"_{key}": self._everywhere.copy() for key in added}
        return observations, {**infos, **added, **flags}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if "_memory" not in state:  # As release 1 pickled it.
            self._memory = BatchMemory(self.shield, len(self._masks))
            self._display = Display(self._choices.space)


def _whole(mask: Any) -> Any:
    """Gymnasium's mask for `MultiDiscrete` is a tuple, with one for each component."""
    return np.hstack(mask) if isinstance(mask, tuple) else mask
