"""A plain model that was read as a program, and so runs and is proven like a compiled one."""

import zlib
from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from shieldgym.adapters import generators
from shieldgym.adapters.exploration import Exploration
from shieldgym.adapters.hook import HookSimulator
from shieldgym.adapters.parameters import note_parameters
from shieldgym.adapters.safety import STEP_NAMES
from shieldgym.adapters.simulator import Outcome, Simulator
from shieldgym.adapters.state import StateSetter
from shieldgym.adapters.traced.agreement import Agreement
from shieldgym.adapters.traced.joint_trace import JoinedTrace, JointTrace
from shieldgym.adapters.traced.reads import Reads
from shieldgym.adapters.traced.trace import StateForm, Trace
from shieldgym.arrays import Floats
from shieldgym.models.noise import Choice, Noise, Uniform
from shieldgym.spec.components import SampledActions
from shieldgym.tracing.fork_sites import ForkSites
from shieldgym.tracing.forms import Form, form_of
from shieldgym.tracing.hidden import Changes
from shieldgym.tracing.interruptions import TypesMatter
from shieldgym.tracing.programs import points
from shieldgym.tracing.programs.program import NotTraceable, Program
from shieldgym.tracing.tracer import MAX_PATHS, Tracer

_PATIENCES = (32, MAX_PATHS // 4, MAX_PATHS)
"""Loops and indices are followed further only if real states need it."""
_MOST_PASSES = 12
UNREAD = Uniform("unread", 0, 1)
"""Noise that no program reads. It keeps a sweep of the other variables from counting as exact."""


class TracedSimulator(Simulator):
    """Runs the program of ``stepped``. Where that has no answer, it steps the real code."""

    way = "traced"
    reads: Sequence[Reads] = ()
    """What its trace read, and what the traces through the wrappers did. They are not pickled."""

    def __init__(
        self,
        stepped: HookSimulator,
        trace: Trace,
        program: Program,
        noise: tuple[Noise, ...],
        reads_step: bool,
    ) -> None:
        super().__init__(stepped.variables, stepped.actions, stepped.starts)
        self.stepped, self.domain, self.noise = stepped, stepped.domain, noise
        self.whole, self.info_names = tuple(trace.whole), stepped.info_names
        self._program = self._lean = program
        self.may_draw_unseen = bool(trace.tracer.cut and trace.draws)
        """Whether a path that was cut off may draw."""
        self.has_memory = trace.has_memory
        self.reports_end = trace.reports_step
        self._reports_reward = trace.reports_step and (trace.has_reward or reads_step)
        if not trace.judges_reward:
            size = program.n_inputs
            self._lean = program.keeping([*range(size), None, *range(size + 1, program.n_outputs)])

    def step(self, states: Floats, action: int, noise: Floats) -> Outcome:
        outputs, used = points.run(self._program, action, states, noise, strict=True)
        size = len(states)
        if not np.isfinite(outputs.sum()):
            lost = np.flatnonzero(~np.isfinite(outputs).all(axis=0))
            shares = noise[len(noise) - self.actions.n_shares :, lost]
            with self.stepped.seeded([action, zlib.crc32(states[:, lost].tobytes())]):
                real = self.stepped.step(states[:, lost], action, shares)
            outputs[:size, lost], outputs[size:, lost] = real.states, 0
            if real.reward is not None:
                outputs[size : size + 2, lost] = real.reward, real.terminated
            if real.info is not None:
                outputs[size + 2 :, lost] = real.info
        reward = outputs[size] if self._reports_reward else None
        ended = outputs[size + 1] != 0 if self.reports_end else None
        info = outputs[size + 2 :] if self.info_names else None
        return Outcome(outputs[:size], reward, ended, used, info)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "reads"}

    def program(self) -> Program:
        return self._lean

    def fingerprint(self) -> str:
        return f"{self._program.key} {self.noise}"


def trace_simulator(
    stepped: HookSimulator, reads: Collection[str], joined: bool = False
) -> TracedSimulator:
    """Trace a plain model for a rule with the names ``reads``. It may raise `NotTraceable`."""
    sites, kind = ForkSites(), JoinedTrace if joined else Trace
    kind = JointTrace if isinstance(stepped.actions, SampledActions) else kind
    return sites.refine(lambda: _trace_once(stepped, reads, sites, kind))


def _trace_once(
    stepped: HookSimulator, reads: Collection[str], sites: ForkSites, kind: type[Trace]
) -> TracedSimulator:
    hook, core = stepped.hook, stepped.core
    setter = hook if isinstance(hook, StateSetter) else None
    names = setter.names if setter else []
    others = [(("<simulate>",), hook)] if stepped.way == "function" else []
    actions = stepped.actions.for_env(core.unwrapped.action_space)
    episodes = Exploration(core, names, actions, others)
    held = [] if setter else generators.environments_held(hook)
    alike = [env for env in held if type(env) is type(core.unwrapped)]
    changes = episodes.changes([core, *alike])
    forms: dict[StateForm, None] = {(Form("array", np.float64, (len(stepped.variables),)),): None}
    steps = episodes.steps if setter else []
    if setter:
        note_parameters(changes, episodes, core, names)
        given = setter.values(stepped.starts[0])
        forms = {tuple(form_of(value, True) for value in given): None, **episodes.forms}
    seen = (
        np.array([*stepped.starts, *(step.state for step in steps)])
        .reshape(-1, len(stepped.variables))
        .T
    )
    seen = seen[:, np.isfinite(seen).all(axis=0)]
    with stepped.seeded([0]):
        for patience in _PATIENCES:
            trace = _settled(stepped, forms, changes, reads, patience, sites, kind)
            program, noise = trace.finish()
            agreement, cut = Agreement(stepped, trace, program, noise), trace.tracer.cut
            if cut is None or not agreement.reaches_a_cut(seen):
                break
        else:
            raise NotTraceable(cut)
        reads_step = bool(STEP_NAMES.intersection(reads) or stepped.info_names)
        if reads_step and not trace.reports_step:
            raise NotTraceable(f"it returns no reward and no `terminated` ({trace.where})")
        slots = Reads(stepped, trace, forms, reads, others, alike)
        agreement.require(steps, seen)
    traced = TracedSimulator(stepped, trace, *_not_finite(program, noise, trace), reads_step)
    traced.reads = [slots]
    return traced


def _settled(
    stepped: HookSimulator,
    forms: dict[StateForm, None],
    changes: Changes,
    reads: Collection[str],
    patience: int,
    sites: ForkSites,
    kind: type[Trace],
) -> Trace:
    """Trace again until a pass finds no new form of the state, and no new slot that changes."""
    merging = True
    for _ in range(_MOST_PASSES):
        known = len(forms), changes.count
        try:
            trace = kind(stepped, forms, changes, reads, Tracer(False, patience, merging, sites))
        except TypesMatter:
            merging = False
            for form in list(forms)[known[0] :]:
                del forms[form]
            continue
        except NotTraceable:
            if changes.count == known[1]:
                raise
            continue  # A slot that was found in mid-pass may have made its runs disagree.
        if (len(forms), changes.count) == known:
            return trace
    raise NotTraceable(
        f"the values that it keeps between steps change their type or shape at every step "
        f"({trace.where})"
    )


def _not_finite(
    program: Program, noise: Sequence[Noise], trace: Trace
) -> tuple[Program, tuple[Noise, ...]]:
    """Add a real noise variable where a sweep of the others would wrongly count as exact.

    That is so if the last bits of a result are uncertain, or a path that was cut off may draw.
    """
    rough = any(node.op == "near" for node in program.graph.nodes) and all(trace.whole)
    if not (rough or (trace.tracer.cut and trace.draws)) or not all(
        isinstance(v, Choice) for v in noise
    ):
        return program, tuple(noise)
    return replace(program, n_noise=len(noise) + 1), (*noise, UNREAD)
