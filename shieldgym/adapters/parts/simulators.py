"""One part as a model: by its own program, or by real steps of the whole environment."""

import contextlib
import zlib
from collections.abc import Sequence

import numpy as np

from shieldgym.adapters.hook import HookSimulator
from shieldgym.adapters.simulator import Outcome, Simulator
from shieldgym.arrays import Floats, Ints
from shieldgym.models.noise import Noise
from shieldgym.spec.actions import Actions, action_name
from shieldgym.spec.components import Components
from shieldgym.tracing.programs import points
from shieldgym.tracing.programs.program import Program


class SteppedPart(Simulator):
    """Steps the whole environment, and shows only some of its variables and components.

    The rest is one of the ``settings``, each a state and the number of a joint action. The part's
    own state decides which. The default is the first start state, with the first action.
    """

    def __init__(
        self,
        whole: HookSimulator,
        variables: Sequence[int],
        components: Sequence[int],
        settings: Sequence[tuple[Floats, int]] = (),
    ) -> None:
        joint = Components.of(whole.core.unwrapped.action_space)
        assert joint is not None
        own, self.rows, self.components = joint.only(components), list(variables), tuple(components)
        named = tuple(whole.variables[row] for row in variables)
        super().__init__(named, own.actions(), whole.starts[:, self.rows])
        self.way, self._whole, self._settings = whole.way, whole, []
        for state, action in settings or [(whole.starts[0], 0)]:
            values = np.tile(joint.values(action), (own.count, 1))
            values[:, list(components)] = own.values(np.arange(own.count))
            rows = tuple(map(tuple, values.tolist()))
            actions = Actions(tuple(map(action_name, rows)), rows, joint.space)
            about = whole.variables, actions, whole.starts, whole.way
            stepped = HookSimulator(whole.core, whole.hook, whole.batched, *about)
            self._settings.append((state, stepped))

    def step(self, states: Floats, action: int, noise: Floats) -> Outcome:
        count = states.shape[1]
        after, reward, ended = np.empty_like(states), np.zeros(count), np.zeros(count, bool)
        picks: Ints = np.array([zlib.crc32(own.tobytes()) for own in states.T], np.int64)
        for index, (rest, stepped) in enumerate(self._settings):
            if (own := np.flatnonzero(picks % len(self._settings) == index)).size:
                whole = rest[:, None].repeat(len(own), axis=1)
                whole[self.rows] = states[:, own]
                outcome = stepped.step(whole, action, noise[:0, own])
                after[:, own] = outcome.states[self.rows]
                if outcome.reward is not None:
                    reward[own], ended[own] = outcome.reward, outcome.terminated
        return Outcome(after, reward, ended)

    def seeded(self, key: Sequence[int]) -> contextlib.AbstractContextManager[None]:
        return self._whole.seeded(key)

    def fingerprint(self) -> str:
        return f"{self._whole.fingerprint()} {self.rows} {self.components}"


class TracedPart(Simulator):
    """Runs a part's program. Where that has no answer, it steps the real code."""

    way = "traced"

    def __init__(
        self,
        stepped: SteppedPart,
        program: Program,
        noise: tuple[Noise, ...],
        whole: tuple[bool, ...],
    ) -> None:
        super().__init__(stepped.variables, stepped.actions, stepped.starts)
        self.stepped, self._program, self.noise, self.whole = stepped, program, noise, whole

    def step(self, states: Floats, action: int, noise: Floats) -> Outcome:
        outputs, used = points.run(self._program, action, states, noise, strict=True)
        if not np.isfinite(outputs.sum()):
            lost = np.flatnonzero(~np.isfinite(outputs).all(axis=0))
            with self.stepped.seeded([action, zlib.crc32(states[:, lost].tobytes())]):
                real = self.stepped.step(states[:, lost], action, noise[:0, lost])
            outputs[:-2, lost], outputs[-2:, lost] = real.states, (real.reward, real.terminated)
        return Outcome(outputs[:-2], outputs[-2], outputs[-1] != 0, used)

    def program(self) -> Program:
        return self._program

    def fingerprint(self) -> str:
        return f"{self._program.key} {self.noise}"
