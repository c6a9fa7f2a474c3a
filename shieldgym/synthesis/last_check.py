"""The last stage of synthesis: it checks a shield, repairs it, and warns of what is left."""

import warnings
from dataclasses import replace
from typing import NamedTuple

from shieldgym.adapters.environment import Environment
from shieldgym.adapters.premises import premises_of
from shieldgym.checks.failures import leaks_in
from shieldgym.checks.periodicity import unproven_period
from shieldgym.checks.reality import Report, check_reality
from shieldgym.checks.repair import forbid_steps, refine_game
from shieldgym.checks.usefulness import missed_starts, unbounded_noise, uselessness
from shieldgym.errors import ShieldGymWarning
from shieldgym.grids.labels import to_shield
from shieldgym.runtime.resources import Resources
from shieldgym.shields.grid import GridShield
from shieldgym.synthesis.solve import Solution

_PROVEN = ("exact", "certified")
_MOST_REPAIRS = 4
_SEARCH_STEPS = 30_000


class Checked(NamedTuple):
    """A shield after the reality check, which may have repaired it."""

    shield: GridShield
    report: Report
    repairs: int

    @property
    def has_failed(self) -> bool:
        """Whether a real run under it was unsafe."""
        return bool(self.report.findings and self.report.record().get("unsafe_runs"))


def checked_shield(
    environment: Environment, solution: Solution, checked: Checked | None
) -> GridShield:
    """Warn of every finding, and return the shield with the check's result in its provenance."""
    problem, check = solution.problem, checked is not None
    shield, report, repairs = checked or (solution.shield, Report(), 0)
    remark = missed_starts(shield, problem, solution.diagnosis)
    if not remark and not report.findings:
        remark = unbounded_noise(shield, problem)
    if check and not remark and not report.findings:
        remark = uselessness(shield, problem, report.runs)
    messages = [finding.message for finding in (remark, *report.findings) if finding]
    for message in (*solution.warnings, *messages):
        if remark and remark.kind == "starts" and message == remark.message:
            message = f"{message} {solution.next_try}".rstrip()
        warnings.warn(message, ShieldGymWarning, stacklevel=4)
    proven = shield.spec.provenance.method in _PROVEN and not report.findings
    constants, doubt = premises_of(environment, proven, check)
    spec = shield.spec.noting(constants=constants)
    if proven and (doubt := doubt or unproven_period(problem)):
        warnings.warn(f"The shield is not proven, since {doubt}.", ShieldGymWarning, stacklevel=4)
        spec = spec.noting(method="sampled", assumptions=None, unproven=doubt)
    if check:
        record = report.record() | ({"findings": messages} if messages else {})
        record |= {"repaired": repairs} if repairs else {}
        if report.findings and (method := spec.provenance.method) in _PROVEN:
            record["withdrawn"], spec = method, spec.noting(method="sampled", assumptions=None)
        spec = spec.noting(check=record)
    return GridShield(spec, shield.action_sets, shield.labels)


def check_and_repair(environment: Environment, solution: Solution, seed: int) -> Checked:
    """Run the reality check, and while it finds only leaks, repair them and check again.

    A compiled model's shield stays as its settings made it, which may be the paper's.
    """
    shield, problem, game, repairs = solution.shield, solution.problem, solution.game, 0
    repairable = problem.simulator.way != "compiled" and not shield.spec.memory
    for attempt in range(_MOST_REPAIRS + 1):
        report = check_reality(environment, problem, shield, seed + attempt)
        leaky = [finding.kind for finding in report.findings] == ["leak"]
        if game is None or not (leaky and repairable) or attempt == _MOST_REPAIRS:
            break
        assert report.runs is not None
        assert report.unsafe is not None
        leaks = report.runs.at(leaks_in(report.runs, report.unsafe))
        forbid_steps(problem, game, leaks.before, leaks.actions)
        repairs += len(leaks.run)
        # A leak that the samples missed here may be missed elsewhere.
        if attempt or problem.simulator.noise != ():
            lenient = replace(problem, must_stay_inside=False)
            found = refine_game(lenient, game, _SEARCH_STEPS, seed + attempt + 1, Resources(1))
            repairs += found["refinement"]["leaks_repaired"]
        shield = to_shield(problem, game.allowed, shield.spec)
    return Checked(shield, report, repairs)
