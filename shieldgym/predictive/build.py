"""Makes a predictive shield, and records what its promise rests on."""

import sys
import warnings
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces

from shieldgym.adapters.engine_state import ENGINE
from shieldgym.adapters.identity import identify
from shieldgym.adapters.layers import Env
from shieldgym.adapters.premises import constants_of_step
from shieldgym.adapters.safety import Safety
from shieldgym.adapters.simulator_choice import ModelOptions, with_state
from shieldgym.adapters.snapshots.faithfulness import Faithfulness, check_snapshots
from shieldgym.adapters.variables import name_state
from shieldgym.errors import ShieldGymError, ShieldGymWarning
from shieldgym.predictive.backups import own_backups
from shieldgym.predictive.compiled.trial import compile_plays
from shieldgym.predictive.effort import measure_effort
from shieldgym.predictive.exploration import Exploration, explore
from shieldgym.predictive.rollouts import reality_check
from shieldgym.predictive.search import Found, search, with_intervals
from shieldgym.predictive.shield import PredictiveShield
from shieldgym.predictive.simulation import Moment, Simulation
from shieldgym.predictive.tubes import Tubes
from shieldgym.rollouts.experiment import Experiment
from shieldgym.rollouts.policies import is_blind
from shieldgym.rollouts.statistics import clopper_pearson
from shieldgym.runtime.progress import Progress
from shieldgym.shields.arguments import remember
from shieldgym.shields.provenance import Provenance
from shieldgym.shields.spec import ShieldSpec
from shieldgym.spec.actions import Actions
from shieldgym.spec.expression import ACTION
from shieldgym.spec.variables import describe_state
from shieldgym.tracing.programs.program import NotTraceable

CONFIDENCE = 0.99
_EXAMPLE_ACTIONS = 8
_POLICY_RUNS, _POLICY_MOMENTS, _DOOMED_STEPS = 6, 400, 40


@dataclass(frozen=True)
class PredictiveOptions:
    """The arguments of `synthesize` that a predictive shield takes, besides the model's."""

    backup: Any = None
    policy: Any = None
    seed: int = 0
    check: bool = True
    progress: bool = True


class ShieldCandidate(NamedTuple):
    """A shield, and what the user has to be told if they get it."""

    shield: PredictiveShield
    findings: list[str]

    def taken(self) -> PredictiveShield:
        for finding in self.findings:
            warnings.warn(finding, ShieldGymWarning, stacklevel=4)
        return self.shield


def candidate_shield(
    env: Env, model: ModelOptions, options: PredictiveOptions, reason: str
) -> ShieldCandidate:
    """Make a shield. ``reason`` is a clause that says why it is not a grid.

    It raises if no backup holds the starts.
    """
    own, model = own_backups(options.backup), with_state(env, model)
    spec, safety = read_rule(env, model)
    simulation = Simulation(env, spec, safety, model.state, bool(own))
    rng = np.random.default_rng([options.seed, 1])
    with (
        Progress("Finding backups", show=options.progress) as progress,
        simulation.seeded([options.seed], simulation.twin.shared_generators()),
    ):
        progress.advance()
        faithfulness = check_snapshots(env, lambda: simulation.controls.sample(rng), options.seed)
        effort = measure_effort(simulation)
        if options.progress and (remark := effort.remark()):
            print(remark, file=sys.stderr)
        explored = explore(simulation, rng, effort)
        uncompiled = compile_plays(env, explored, faithfulness)
        visits = None if options.policy is None else _Visits(env, explored, model, options)
        found = search(explored, faithfulness, own, visits, progress)
        if found.recovery.margin is not None:
            try:
                if isinstance(model.state, tuple) and ENGINE in model.state:
                    raise NotTraceable("a physics engine takes the steps")
                found = with_intervals(explored, found, Tubes(env, simulation))
            except NotTraceable as untraced:
                spec = spec.noting(untraced=str(untraced))
        actions = [simulation.controls.sample(rng) for _ in range(_EXAMPLE_ACTIONS)]
    trusts_trials = found.recovery.terminal is not None or found.recovery.margin is not None
    compiled = {"compiled": uncompiled is None} | ({"uncompiled": uncompiled} if uncompiled else {})
    spec = spec.noting(
        constants=constants_of_step(env, actions, model.state) if trusts_trials else None,
        assumptions=_assumptions(explored, found),
        plans=_record(explored, faithfulness, found) | {"reason": reason} | compiled,
    )
    shield, findings = PredictiveShield(spec, found.recovery), _findings(explored, found)
    if options.check:
        rollouts = reality_check(env, shield, options.seed, explored.effort)
        findings += rollouts.findings
        record = rollouts.record() | ({"findings": findings} if findings else {})
        shield = PredictiveShield(spec.noting(check=record), found.recovery)
    return ShieldCandidate(shield, findings)


def read_rule(env: Env, model: ModelOptions) -> tuple[ShieldSpec, Safety]:
    """The spec of a predictive shield for an environment whose state was found, and its rule."""
    core, space = env.unwrapped, env.action_space
    if space != core.action_space:
        raise ShieldGymError(
            f"A wrapper changes the action space from {core.action_space} to {space}. Synthesise "
            "without it, and put it outside the ShieldWrapper."
        )
    variables = name_state(env, model.variables, model.state, model.safe)
    if isinstance(space, spaces.Box) and model.actions is None:
        actions = Actions.open()
    else:
        actions = Actions.of(space, model.actions, getattr(core, "action_names", None))
    safety = Safety.of_model(core, model.safe, variables, actions.names)
    if actions.is_open and safety.rule is not None and ACTION in safety.rule.names:
        raise ShieldGymError("The rule reads `action`, so pick a finite set with actions=.")
    provenance = Provenance("predictive", model=identify(core), simulator="snapshots")
    spec = ShieldSpec(variables, actions, safe=safety.rule, provenance=provenance)
    return remember(spec, safe=safety.function, state=model.state), safety


class _Visits:
    """The moments that the user's policy goes through with no shield, in copies of ``env``."""

    def __init__(
        self, env: Env, exploration: Exploration, model: ModelOptions, options: PredictiveOptions
    ):
        self._exploration, self._seed, spec = exploration, options.seed, exploration.simulation.spec
        if is_blind(options.policy):
            raise ShieldGymError(
                f"policy={options.policy!r} adds nothing, since the backups are always fitted to "
                "careless agents. Give a trained agent, or leave it out."
            )
        named = {"variables": spec.variables, "actions": model.actions, "state": model.state}
        self._experiment = Experiment.prepare(env, options.policy, safe=model.safe, **named)

    def __call__(self, key: int) -> list[Moment]:
        exploration, experiment = self._exploration, self._experiment
        simulation, memory = exploration.simulation, exploration.starts[0].memory
        runs: list[list[Moment]] = [[] for _ in range(_POLICY_RUNS)]
        with experiment.open(_POLICY_RUNS, (self._seed, key, 7), copies=True) as episodes:
            for tick in experiment.run(episodes, (self._seed, key, 7)):
                going = ~(tick.unsafe | tick.terminated | tick.truncated)
                seen = episodes.each_observation()
                for row, (run, env) in enumerate(zip(tick.runs, episodes.envs, strict=True)):
                    if going[row]:
                        runs[run].append(simulation.moment_of(env, memory, seen[row]))
                    elif tick.unsafe[row]:  # Nothing may save the steps just before a failure.
                        del runs[run][-min(_DOOMED_STEPS, len(runs[run]) // 2 + 1) :]
        moments = exploration.pick([moment for run in runs for moment in run], _POLICY_MOMENTS)
        return [exploration.with_whole_episode(moment) for moment in moments]


def _assumptions(exploration: Exploration, found: Found) -> list[str]:
    recovery, validation = found.recovery, found.validation
    assumptions = ["a copy of the environment steps as the environment does"]
    if validation is None or exploration.simulation.twin.steps_left is not None:
        assumptions.append("an episode ends when it is truncated")
    if validation is not None:
        assumptions.append("the physics are those under which the terminal set was validated")
        bound = clopper_pearson(0, validation.runs, CONFIDENCE)[1]
        assumptions.append(
            "the first backup keeps the rule once it has stayed in the terminal set: it did for "
            f"{validation.steps:,} steps in {validation.runs} of {validation.runs} runs from the "
            f"set's edge, so it fails in at most {bound:.1%} of such runs, with confidence "
            f"{CONFIDENCE}"
        )
        names = np.array(exploration.simulation.spec.names)
        if unused := names[~exploration.scaling.used].tolist():
            assumptions.append(f"steps do not depend on {', '.join(unused)}, as none did in trials")
    if recovery.on_intervals:
        assumptions.append("the noise stays within the bounds that the step's code draws it from")
    elif (margin := recovery.margin) is not None:
        handicap = f", and of reversing 1 in {margin.handicap} of the backup's actions" * bool(
            margin.handicap
        )
        assumptions.append(
            f"the noise is no worse than in {margin.draws} draws, with a margin of holding the "
            f"wanted action for {margin.hold} steps{handicap}, so the guarantee is statistical"
        )
    return assumptions


def _record(exploration: Exploration, faithfulness: Faithfulness, found: Found) -> dict[str, Any]:
    record: dict[str, Any] = {
        "played_steps": exploration.simulation.steps,
        "snapshot_error": faithfulness.error,
        "shared_generators": faithfulness.uses_globals,
        "starts_tried": len(exploration.starts),
        "starts_held": len(exploration.starts) - len(found.lost_starts),
    }
    if (validation := found.validation) is not None:
        bound = clopper_pearson(0, validation.runs, CONFIDENCE)[1]
        sure = {"failures": 0, "bound": round(bound, 6), "confidence": CONFIDENCE}
        record["terminal_set"] = validation._asdict() | sure
    if found.replays is not None:
        record["margin_replays"] = found.replays._asdict()
    if found.covered is not None:
        record["policy_states"] = dict(zip(("held", "tried"), found.covered, strict=True))
    return record


def _findings(exploration: Exploration, found: Found) -> list[str]:
    findings, variables = [], exploration.simulation.spec.variables
    if lost := found.lost_starts:
        findings.append(
            f"No backup holds {len(lost)} of {len(exploration.starts)} start states, such as "
            f"({describe_state(variables, lost[0].state.tolist())}). Episodes from those have no "
            "guarantee. Give a controller that keeps the rule there as backup=."
        )
    if found.covered is not None and 2 * found.covered[0] < found.covered[1]:
        findings.append(
            f"The backups hold only {found.covered[0]} of {found.covered[1]} states of the policy, "
            "so the shield will often overrule it. Give a controller that stops it as backup=."
        )
    if found.replays is not None and found.replays.broken:
        findings.append(
            f"The noise is too strong for the widest margin: {found.replays.broken} of "
            f"{found.replays.runs} plans that had passed broke the rule under other draws. Measure "
            "how often the shield fails with `evaluate`."
        )
    return findings
