"""Tests a traced program against the real code: on episodes, at random, and at its own edges."""

import contextlib
from collections.abc import Iterator, Sequence

import numpy as np

from shieldgym.adapters import generators
from shieldgym.adapters.exploration import RealStep
from shieldgym.adapters.hook import HookSimulator
from shieldgym.adapters.traced.trace import PRECISION, Trace
from shieldgym.arrays import Floats
from shieldgym.errors import ShieldGymError
from shieldgym.models.noise import Disturbance, Noise
from shieldgym.spec.action_ranges import draw_shares
from shieldgym.spec.variables import describe_state
from shieldgym.tracing.programs import points
from shieldgym.tracing.programs.boxes import images_of
from shieldgym.tracing.programs.folding import evaluate
from shieldgym.tracing.programs.program import Branch, NotTraceable, Program, parts

RANDOM_STATES, MOST_EDGES = 96, 48
_HALVINGS = 64


class Agreement:
    """Compares a program with the simulator that runs the real code."""

    def __init__(
        self, stepped: HookSimulator, trace: Trace, program: Program, noise: Sequence[Noise]
    ) -> None:
        self._stepped, self._trace, self._program, self._noise = stepped, trace, program, noise
        self._rng = np.random.default_rng(0)

    def reaches_a_cut(self, states: Floats) -> bool:
        """Whether some of the states take a path that was cut off."""
        noise, actions = self._draw(states.shape[1]), range(len(self._program.trees))
        return not all(np.isfinite(self._run(states, action, noise)).all() for action in actions)

    def require(self, steps: Sequence[RealStep], seen: Floats) -> None:
        """Raise `NotTraceable` unless the program gives what the real code does.

        ``steps`` come from real episodes, and ``seen`` holds ``(k, N)`` real states.
        """
        stepped, trials = self._stepped, list(self._trials(seen))
        steps = steps[:: 3 if self._trace.draws else 1]  # Each draw costs a run on symbols.
        with stepped.seeded([0]), np.errstate(all="ignore"):
            # All the noise comes first, since the trace reads the copy that real steps change.
            middle = np.full(stepped.actions.n_shares, 0.5)
            pairs = [(s, self._noise_of(s.state, s.action, s.seed, middle)) for s in steps]
            shares = draw_shares(self._rng, len(trials), len(middle))
            noises = [self._noise_of(*own, seed, shares[seed]) for seed, own in enumerate(trials)]
            for seed, ((state, action), noise) in enumerate(zip(trials, noises, strict=True)):
                # Where the program gives up, the real code may never return.
                if np.isfinite(self._run(state[:, None], action, noise[:, None])).all():
                    with contextlib.suppress(ShieldGymError):
                        pairs.append((self._real(state, action, seed, shares[seed]), noise))
        if not pairs:
            raise NotTraceable(
                f"there is no real step to compare its trace with ({self._trace.where})"
            )
        for step, noise in pairs:
            if not self._agrees(step, noise):
                where = describe_state(stepped.variables, step.state.tolist())
                raise NotTraceable(
                    f"its trace differs from the real code in state ({where}) with action "
                    f"{stepped.actions.names[step.action]} ({self._trace.where})"
                )

    def _seed(self, seed: int) -> None:
        generators.reseed(self._stepped.generators, [seed])

    def _noise_of(self, state: Floats, action: int, seed: int, shares: Floats) -> Floats:
        if self._trace.draws:
            self._seed(seed)
        return self._trace.noise_at(state, action, shares)

    def _real(self, state: Floats, action: int, seed: int, shares: Floats) -> RealStep:
        if self._trace.draws:
            self._seed(seed)
        result = self._stepped.step_once(state[:, None], action, shares[:, None])
        reward = 0.0 if result.reward is None else result.reward[0]
        ended = result.terminated is not None and bool(result.terminated[0])
        info = None if result.info is None else result.info[:, 0]
        return RealStep(state, action, seed, result.states[:, 0], reward, ended, info=info)

    def _agrees(self, step: RealStep, noise: Floats) -> bool:
        """Whether the program gives the real result, or bounds around it as a proof would."""
        info = [np.nan] * len(self._stepped.info_names) if step.info is None else step.info
        real, size = (
            np.array([*step.successor, step.reward, step.terminated, *info]),
            len(step.state),
        )
        free = ~np.isfinite(real)
        # In an episode, hidden values may change a reward that the rule ignores, or end it.
        free[size] |= not (self._trace.has_reward and step.fresh) and not (
            self._trace.judges_reward and not step.ended
        )
        free[size + 1] |= not step.fresh and step.terminated
        if not step.fresh and step.ended and np.array_equal(step.state, step.successor):
            return True
        own = self._run(step.state[:, None], step.action, noise[:, None])[:, 0]
        if (free | (own == real)).all() or np.isnan(own).all():
            return True
        box = np.concatenate([step.state, noise])[:, None].repeat(2, axis=1)
        for row, variable in enumerate(self._noise, len(step.state)):
            if variable.name == PRECISION or isinstance(variable, Disturbance):
                box[row] = variable.bounds
        images = images_of(self._program, step.action, box[None])
        within = (images.bounds[..., 0] <= real) & (real <= images.bounds[..., 1])
        return bool(images.unknown[0] or (within | free).all(axis=1).any())

    def _run(self, states: Floats, action: int, noise: Floats) -> Floats:
        return points.run(self._program, action, states, noise, strict=True)[0]

    def _draw(self, count: int) -> Floats:
        rows = [variable.at(self._rng.random(count)) for variable in self._noise]
        return np.reshape(rows, (len(rows), count))

    def _trials(self, seen: Floats) -> Iterator[tuple[Floats, int]]:
        rng, count = self._rng, len(self._program.trees)
        if not seen.size:
            seen = rng.uniform(-1, 1, (len(seen), 8))
        low, high = seen.min(axis=1, keepdims=True), seen.max(axis=1, keepdims=True)
        reach = np.maximum(high - low, 0.1) * 4.0 ** rng.integers(-1, 3, (len(seen), RANDOM_STATES))
        states = rng.uniform(low - reach, high + reach)
        declared = [variable.discrete for variable in self._stepped.variables]
        whole = np.array(self._trace.whole) | declared
        states[whole] = np.rint(states[whole])
        states[:, ::4] = np.where(
            (seen % 1 == 0).all(axis=1)[:, None], np.rint(states[:, ::4]), states[:, ::4]
        )
        states = np.concatenate([states, seen[:, rng.integers(seen.shape[1], size=16)]], axis=1)
        yield from ((state, i % count) for i, state in enumerate(states.T))
        yield from self._edges(states, whole)

    def _edges(self, states: Floats, whole: np.ndarray) -> Iterator[tuple[Floats, int]]:
        """For each comparison, two states next to each other on its two sides."""
        program, graph = self._program, self._program.graph
        tests = {
            (part.left, part.right): action
            for action, tree in enumerate(program.trees)
            for part in parts(tree)
            if isinstance(part, Branch)
        }
        chosen = [list(tests)[i] for i in self._rng.permutation(len(tests))[:MOST_EDGES]]
        sources = {i: node for i, node in enumerate(graph.nodes) if node.op in ("input", "noise")}
        noise = self._draw(1)

        def below(at: Floats) -> np.ndarray:
            """For each comparison and each state, whether the left side is the lesser."""
            known = {
                i: (at if n.op == "input" else noise)[int(n.value)] for i, n in sources.items()
            }
            sides = evaluate(graph, [node for test in chosen for node in test], known)
            rows = map(np.less, sides[::2], sides[1::2])
            return np.array([np.broadcast_to(row, at.shape[1]) for row in rows])

        if not chosen:
            return
        answers = below(states)
        one, other = states[:, answers.argmax(axis=1)], states[:, answers.argmin(axis=1)]
        for _ in range(_HALVINGS):
            middle = (one + other) / 2
            middle[whole] = np.floor(middle[whole])
            holds = below(middle).diagonal()
            one, other = np.where(holds, middle, one), np.where(holds, other, middle)
        for i, test in enumerate(chosen):
            yield from ((side[:, i], tests[test]) for side in (one, other))
