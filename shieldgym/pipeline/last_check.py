"""The last stage of synthesis: what the user has to be told about a shield."""

from shieldgym.checks.start_states import check_starts
from shieldgym.pipeline.request import Request
from shieldgym.pipeline.solution import Solution
from shieldgym.reading.environment import Environment
from shieldgym.shields.grid import GridShield


def checked(environment: Environment, request: Request, solution: Solution) -> GridShield:
    """The shield, once any finding has been warned of."""
    check_starts(solution.shield, solution.problem)
    return solution.shield
