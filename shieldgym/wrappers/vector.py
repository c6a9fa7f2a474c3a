"""The shield around a Gymnasium vector environment, with one look-up a step."""

import contextlib
from collections.abc import Iterator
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
from gymnasium.vector.utils import batch_space, iterate
from numpy.typing import ArrayLike

from shieldgym.adapters.state import StateSource
from shieldgym.arrays import Bools, Floats
from shieldgym.errors import ShieldGymError, quoted
from shieldgym.models.vector import ModelVectorEnv
from shieldgym.runtime.files import PathLike
from shieldgym.shields.base import Shield
from shieldgym.shields.formats.load import as_shield
from shieldgym.shields.memory import Step
from shieldgym.wrappers.choices import combine
from shieldgym.wrappers.component_choices import choices_for
from shieldgym.wrappers.constant_checks import ConstantChecks
from shieldgym.wrappers.enforcement import Enforcement, Replacement
from shieldgym.wrappers.fit import check_vector
from shieldgym.wrappers.guards import guard_for
from shieldgym.wrappers.memory import reads
from shieldgym.wrappers.observations import ObservationExtras, memory_size
from shieldgym.wrappers.old_pickles import upgrade_vector
from shieldgym.wrappers.specs import UnshieldedSpec
from shieldgym.wrappers.step_recorder import Recorded, needs_recording, recording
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
        if self.shield.reads_environment and not self._reader.can_record:
            raise ShieldGymError(
                f"A {type(self.shield).__name__} reads each environment, so they must be separate "
                "ones in this process. Use vectorization_mode='sync' and no function as state=, or "
                "put a ShieldWrapper on each environment."
            )
        actions, self._constants = check_vector(self.shield, env, self._reader, allow_mismatch)
        self._choices = choices_for(actions, env.single_action_space, discrete)
        enforcement = Enforcement(
            self.shield, self._choices, on_forbidden, on_empty, replacement, penalty
        )
        enforcement.state = None if callable(state) else state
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
        self._guard = guard_for(self.shield, enforcement, self.num_envs, self._reader.envs)
        memory = memory_size(self.shield) if memory_in_observation else 0
        self._extras = ObservationExtras(
            env.single_observation_space, memory, len(actions) * mask_in_observation
        )
        if self._extras:
            self.single_observation_space = self._extras.space
            self.observation_space = batch_space(self._extras.space, self.num_envs)
        needs_finals = mask_in_observation or (memory and "after" in reads(self.shield))
        if needs_finals and self._mode is AutoresetMode.SAME_STEP and not self._reader.sees_finals:
            raise ShieldGymError(
                f"Under same-step autoreset, {type(env.unwrapped).__name__} hides the final "
                "states, so their observations cannot show the mask or the memory. Use another "
                "autoreset mode, or put a ShieldWrapper on each environment."
            )
        self._env_actions = self._choices.env_table()
        self._everywhere = np.ones(self.num_envs, bool)
        self._started = False
        hidden = any(needs_recording(single, False) for single in self._reader.envs)
        self._records = self._reader.can_record and (self._guard.remembers or hidden)
        self._own = np.ones((self.num_envs, len(actions)), bool)
        self._ended, self._cut = np.zeros((2, self.num_envs), bool)

    @property
    def memory(self) -> Floats:
        """What the shield remembers, with a row for each episode. Set it after the states."""
        self._notice_jumps()
        return self._guard.memory

    @memory.setter
    def memory(self, saved: ArrayLike) -> None:
        self._require_reset()
        self._notice_jumps()
        self._guard.memory = saved
        self._look(self._reader(), {}, self._ended)

    @property
    def spec(self) -> EnvSpec | None:  # type: ignore[override]
        """Gymnasium records no vector wrapper in a spec, so making another from it warns."""
        return self.env.spec and UnshieldedSpec.of(self.env.spec)

    def reset(self, *, seed: Any = None, options: Infos | None = None) -> tuple[Any, Infos]:
        chosen = np.array((options or {}).get("reset_mask", self._everywhere))
        with self._resetting(chosen):
            observations, infos = self.env.reset(seed=seed, options=options and dict(options))
        self._started = True
        self._constants.start()
        self._guard.enforcement.seed(seed)
        self._ended, self._cut = self._ended & ~chosen, self._cut & ~chosen
        self._look(self._reader(), infos, self._ended, observations)
        added = dict.fromkeys(("shield_intervened", "shield_rounded"), ~self._everywhere)
        added["shield_empty"] = self._guard.empty.copy()
        return self._shown(observations, infos, added)

    def step(self, actions: Any) -> tuple[Any, Any, Any, Any, Infos]:
        self._require_reset()
        self._notice_jumps()
        # Under next-step autoreset, the action after an episode's end is ignored.
        live, same_step = ~self._ended, self._mode is AutoresetMode.SAME_STEP
        guard, actions = self._guard, self._choices.as_batch(actions, self.num_envs)
        before, wanted = guard.states, self._choices.columns(actions, self.num_envs)
        columns, intervened, points = guard.correct(wanted, actions, live)
        given = self._env_actions[columns] if points is None else np.array(points)
        assert before is not None
        self._constants.step(live)
        was_empty = guard.empty & live
        recorders = self._reader.recorders(self._records, same_step)
        with recording(recorders):
            result = restarting(self.env, given, self._cut)
        observations, rewards, terminated, truncated, infos = result
        states, done = self._reader(), terminated | truncated
        finals = self._reader.finals(states, infos, recorders) if same_step else states
        recorded = Recorded((), done if same_step else ~live)
        if self._records and recorders:
            if any(own.hides_end(over) for own, over in zip(recorders, done, strict=True)):
                guard.checks.going_on(hidden=True)
            recorded = Recorded.of(recorders, self._choices)
        elif guard.remembers:
            after = states if finals is None else finals
            step = Step(before, columns, after, rewards, terminated, _before_resets(infos))
            recorded = recorded._replace(moves=[(live, step.at(live))])
        guard.follow(Recorded(recorded.moves))
        if guard.enforcement.penalty:
            rewards = rewards - guard.enforcement.penalty * intervened
        added = {
            "shield_action": np.array(points) if points else self._choices.agent_actions(columns),
            "shield_intervened": intervened,
            "shield_rounded": self._choices.rounded(actions, self.num_envs) & live,
        }
        if same_step and done.any():
            infos = self._finish(infos, done, finals, added | {"shield_empty": was_empty})
        guard.follow(recorded._replace(moves=()))
        if recorded.restarted is not None:
            self._constants.start(recorded.restarted)
        self._look(states, infos, terminated & (not same_step), observations)
        added["shield_empty"] = empty = was_empty | guard.empty
        self._cut = empty & ~done & (guard.enforcement.on_empty == "truncate")
        truncated = truncated | self._cut
        if not same_step:
            self._ended = terminated | truncated
        elif self._cut.any():
            cut, self._cut = self._cut, ~self._everywhere
            infos = end_early(self.env, observations, infos, cut)
            infos = self._finish(infos, cut, states, added)
            with self._resetting(cut):
                observations, infos = restart(self.env, cut, infos)
            self._constants.start(cut)
            self._look(self._reader(), infos, self._cut, observations)
        observations, infos = self._shown(observations, infos, added)
        infos["_shield_action"] = live
        return observations, rewards, terminated, truncated, infos

    def action_masks(self) -> Bools:
        """``(num_envs, n_actions)``: the actions allowed now. No row is all false."""
        self._notice_jumps()
        return self._guard.masks.copy()

    def _require_reset(self) -> None:
        if not self._started:
            raise ShieldGymError("Call reset() on the shielded environment first.")

    @contextlib.contextmanager
    def _resetting(self, which: Bools) -> Iterator[None]:
        """A block that resets some episodes. The guard learns what really happened in it."""
        recorders = self._reader.reset_recorders() if self._records else []
        with recording(recorders):
            yield
        self._guard.follow(
            Recorded.of(recorders, self._choices) if recorders else Recorded((), which)
        )

    def _notice_jumps(self) -> None:
        """Look again, if someone has set a state since."""
        if not self._started:
            return
        states, known = self._reader(), self._guard.states
        if known is None or states.tobytes() != known.tobytes():
            self._look(states, {}, self._ended)

    def _look(self, states: Floats, infos: Infos, ended: Bools, observations: Any = None) -> None:
        if self._guard.sees and observations is not None:
            self._guard.see(list(iterate(self.env.observation_space, observations)))
        self._take_own(self._own, infos)
        if (called := self._reader.own_masks()) is not None:
            self._own = self._choices.own_masks([*map(_whole, called)], self.num_envs)
        self._guard.look(states, self._own, ended)

    def _take_own(self, own: Bools, infos: Infos) -> None:
        if "action_mask" in infos and (given := infos.get("_action_mask", self._everywhere)).any():
            rows = [*map(_whole, infos["action_mask"][given])]
            own[given] = self._choices.own_masks(rows, len(rows))

    def _finish(self, infos: Infos, done: Bools, states: Floats | None, added: Infos) -> Infos:
        """Under same-step autoreset: complete what is said of the episodes that have ended."""
        final, guard = infos.get("final_info", {}), self._guard
        masks = np.ones(self._own.shape, bool) if guard.masks_on_request else guard.masks
        if states is not None and not guard.masks_on_request:
            own, masks = np.ones((2, *masks.shape), bool)
            self._take_own(own, {**final, "_action_mask": final.get("_action_mask", done) & done})
            masks[done] = combine(self._guard.in_passing(states[done], done)[0], own[done])[0]
            added = added | {"action_mask": masks.astype(np.int8)}
        if self._extras:
            last, memory = infos["final_obs"], self._guard.features()
            for i in np.flatnonzero(done):
                last[i] = self._extras.one(last[i], memory[i], masks[i])
        return {**infos, "final_info": flagged(final, added, done)}

    def _shown(self, observations: Any, infos: Infos, added: Infos) -> tuple[Any, Infos]:
        if self._extras:
            observations = self._extras.batch(
                observations, self._guard.features(), self._guard.masks
            )
        if not self._guard.masks_on_request:
            added = {"action_mask": self._guard.masks.astype(np.int8), **added}
        flags = {f"_{key}": self._everywhere.copy() for key in added}
        return observations, {**infos, **added, **flags}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_masks" in state:
            upgrade_vector(state)
        vars(self).update(state)
        if "_constants" not in state:
            self._constants = ConstantChecks.none(self.shield)


def _before_resets(infos: Infos) -> Infos:
    """What the steps reported. Same-step autoreset moves that of a last step to ``final_info``."""
    final = infos.get("final_info", {})
    for key, values in final.items():
        if isinstance(values, np.ndarray) and f"_{key}" in final:
            infos = flagged(infos, {key: values}, final[f"_{key}"])
    return infos


def _whole(mask: Any) -> Any:
    """Gymnasium's mask for `MultiDiscrete` is a tuple, with one for each component."""
    return np.hstack(mask) if isinstance(mask, tuple) else mask
