"""Solves each independent part of an environment on its own grid, and makes one shield of them."""

import copy
import sys
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from shieldgym.adapters.environment import Environment
from shieldgym.adapters.layers import Env
from shieldgym.adapters.parts.reading import Part, parts_of, read_whole
from shieldgym.adapters.premises import premises_of
from shieldgym.adapters.simulator_choice import ModelOptions
from shieldgym.checks.periodicity import unproven_period
from shieldgym.checks.product_runs import ProductRuns
from shieldgym.checks.reality import Report
from shieldgym.checks.usefulness import missed_starts, unbounded_noise, uselessness
from shieldgym.errors import ShieldGymError, ShieldGymWarning
from shieldgym.shields.arguments import remember
from shieldgym.shields.grid import GridShield
from shieldgym.shields.product import ProductShield
from shieldgym.shields.spec import ShieldSpec
from shieldgym.spec.actions import MAX_ACTIONS, Actions
from shieldgym.spec.components import Components
from shieldgym.spec.grid import Grid
from shieldgym.synthesis.grid_search.search import MOST_AXES, real_axes
from shieldgym.synthesis.model_choice import solve_on_a_grid
from shieldgym.synthesis.problem_statement import ProblemStatement
from shieldgym.synthesis.solve import Solution, Solver
from shieldgym.tracing.programs.program import NotTraceable

Job = Callable[[Environment], tuple[ProblemStatement, Solver]]
"""States the user's options for an environment that has been read."""

_FEW_AXES = 3
"""One grid serves this many variables well, and every tool takes a grid."""
_GUARANTEES = ("exact", "certified", "refined", "sampled")
"""From the strongest to the weakest. The first two are proofs."""


@dataclass(frozen=True)
class Product:
    """The solutions of an environment's parts. Nothing has been checked or warned of yet."""

    whole: Environment
    joint: Components
    parts: Sequence[Part]
    solutions: Sequence[Solution]

    @property
    def holds_starts(self) -> bool:
        return all(solution.holds_starts for solution in self.solutions)

    def checked(self, check: bool, seed: int) -> ProductShield:
        """Warn of every finding, and return the shield. Its guarantee is its weakest part's."""
        shields, spec = [solution.shield for solution in self.solutions], self._spec()
        problems = [solution.problem for solution in self.solutions]
        components = [part.components for part in self.parts]
        shield, report = ProductShield(spec, self.joint, shields, components), Report()
        if check:
            report = ProductRuns(self.whole, shield, seed).report(problems)
        messages = [*self._remarks(check), *(finding.message for finding in report.findings)]
        told = (message for solution in self.solutions for message in solution.warnings)
        for message in dict.fromkeys([*told, *messages]):
            warnings.warn(message, ShieldGymWarning, stacklevel=4)
        method = spec.provenance.method
        proven = method in _GUARANTEES[:2]
        constants, doubt = premises_of(self.whole, proven and not report.findings, check)
        if proven and not report.findings:
            doubt = doubt or next(filter(None, map(unproven_period, problems)), None)
        if doubt:
            warnings.warn(
                f"The shield is not proven, since {doubt}.", ShieldGymWarning, stacklevel=4
            )
        record = report.record() | ({"findings": messages} if messages else {})
        if proven and (doubt or report.findings):
            weaker = {"method": "sampled", "assumptions": None, "unproven": doubt}
            spec = spec.noting(**weaker)
            shields = [solution.noting(**weaker).shield for solution in self.solutions]
            record |= {"withdrawn": method} if report.findings else {}
        spec = spec.noting(constants=constants, check=record if check else None)
        return ProductShield(spec, self.joint, shields, components)

    def _spec(self) -> ShieldSpec:
        whole, options = self.whole, self.whole.options
        core, actions = whole.real.unwrapped, self.joint.actions()
        if self.joint.are_listed:
            actions = Actions.of(core.action_space, None, getattr(core, "action_names", None))
        made = [solution.shield.spec.provenance for solution in self.solutions]
        method = max((str(own.method) for own in made), key=_GUARANTEES.index)
        clauses = dict.fromkeys(clause for own in made for clause in own.assumptions or ())
        spec = ShieldSpec(whole.simulator.variables, actions, safe=whole.safety.rule).noting(
            method=method,
            assumptions=list(clauses) if method in _GUARANTEES[:2] else None,
            unproven=next((own.unproven for own in made if own.unproven), None),
            model=whole.identity,
            simulator=whole.simulator.way,
            batched=True if options.batched else None,
        )
        return remember(spec, safe=options.safe, simulate=options.simulate, state=options.state)

    def _remarks(self, check: bool) -> Iterator[str]:
        """What limits the shield's use. Of several parts with one fault, the first speaks."""
        found: dict[str, str] = {}
        for own in self.solutions:
            remark = missed_starts(own.shield, own.problem, own.diagnosis)
            if (remark := remark or unbounded_noise(own.shield, own.problem)) is not None:
                names = ", ".join(own.shield.variables)
                found.setdefault(remark.kind, f"{remark.message} That is the part for {names}.")
        yield from found.values()
        idle = [uselessness(own.shield, own.problem, None) for own in self.solutions]
        if check and not found and idle[0] is not None and all(idle):
            yield idle[0].message


def solve_by_parts(env: Env, model: ModelOptions, job: Job) -> Product | None:
    """None if the environment is better served as a whole.

    With too many joint actions to list there is no such way, and so it raises instead.
    """
    if (joint := Components.of(env.unwrapped.action_space)) is None or model.actions is not None:
        return None
    try:
        return _solved(env, model, joint, job)
    except (NotTraceable, ShieldGymError) as error:
        if joint.are_listed:
            return None
        if isinstance(error, ShieldGymError):
            raise
        raise ShieldGymError(
            f"{env.unwrapped.action_space} has {joint.count:,} joint actions. Beyond "
            f"{MAX_ACTIONS}, a shield needs parts that are proven independent, but {error}. "
            "Remove what ties them, or offer fewer actions."
        ) from None


def _solved(env: Env, model: ModelOptions, joint: Components, job: Job) -> Product | None:
    whole = read_whole(env, replace(model, traced=False), joint)
    statement, rule = job(whole)[0], whole.safety.rule
    if joint.are_listed:
        is_single = rule is None or (len(rule.conjuncts()) < 2 and "terminated" not in rule.names)
        is_small = len(joint.sizes) < 2 or len(whole.simulator.variables) <= _FEW_AXES
        if is_single or is_small or not statement.needs_search:
            return None
    whole = read_whole(env, replace(whole.options, traced=True), joint)
    if not (parts := parts_of(whole, joint)):
        raise NotTraceable("the rule depends on no variable")
    sizes = [len(part.environment.simulator.variables) for part in parts]
    if joint.are_listed and (len(parts) < 2 or sum(sizes) <= _FEW_AXES):
        return None
    alike = defaultdict[Any, list[Part]](list)
    for part in parts:
        alike[part.key].append(part)
    jobs = {key: job(_with_all_starts(own)) for key, own in alike.items()}
    if joint.are_listed and any(real_axes(*own) > MOST_AXES for own in jobs.values()):
        return None
    solved = {}
    for key, (statement, solver) in jobs.items():
        if solver.resources.progress:
            names = [variable.name for variable in statement.environment.simulator.variables]
            twins = f", and for {len(alike[key]) - 1} more like it" * (len(alike[key]) > 1)
            print(f"Solving for the independent part ({', '.join(names)}){twins}.", file=sys.stderr)
        solved[key] = solve_on_a_grid(statement, solver)[1]
    return Product(whole, joint, parts, [_for_part(solved[part.key], part) for part in parts])


def _with_all_starts(alike: Sequence[Part]) -> Environment:
    """The first of some equal parts, as one that may start where any of them does."""
    first = alike[0].environment
    simulator = copy.copy(first.simulator)
    simulator.starts = np.vstack([part.environment.simulator.starts for part in alike])
    return replace(first, simulator=simulator)


def _for_part(solution: Solution, part: Part) -> Solution:
    """The solution of an equal part, in this part's own names.

    What is recorded of the environment belongs to the whole, so it is left out.
    """
    simulator, safety = part.environment.simulator, part.environment.safety
    shield, problem = solution.shield, solution.problem
    names = dict(zip(shield.variables, (own.name for own in simulator.variables), strict=True))

    def renamed(spec: Any) -> Any:
        axes = (replace(axis, name=names.get(axis.name, axis.name)) for axis in spec.grid.axes)
        spec = replace(spec, variables=simulator.variables, grid=Grid(tuple(axes)))
        return replace(spec, safe=safety.rule, functions={})

    omitted = {names[name]: value for name, value in problem.omitted.items()}
    spec = renamed(problem.spec)
    problem = replace(problem, simulator=simulator, spec=spec, safety=safety, omitted=omitted)
    made = shield.spec.provenance
    spec = renamed(shield.spec).noting(
        **dict.fromkeys(("model", "state", "functions", "batched")),
        omitted=omitted,
        assumptions=made.assumptions and problem.assumptions(),
        grid_search=made.grid_search and {k: x for k, x in made.grid_search.items() if k != "grid"},
    )
    own = GridShield(spec, shield.action_sets, shield.labels)
    return replace(solution, problem=problem, shield=own, game=None)
