"""Solves on the user's grid, or on one that is searched for."""

from shieldgym.pipeline.diagnosis import diagnosed
from shieldgym.pipeline.grid_search import search_grid, wants_search
from shieldgym.pipeline.problem_statement import state_problem
from shieldgym.pipeline.request import Request
from shieldgym.pipeline.risk_grid import search_risk_grid
from shieldgym.pipeline.solution import Solution
from shieldgym.pipeline.solve import solve
from shieldgym.reading.environment import Environment


def solve_on_a_grid(environment: Environment, request: Request) -> Solution:
    if wants_search(environment, request):
        return (search_grid if request.risk is None else search_risk_grid)(environment, request)
    solution = solve(state_problem(environment, request), request)
    return diagnosed(environment, request, solution)
