"""Solves on the user's grid, or on one that is searched for."""

from shieldgym.adapters.environment import Environment
from shieldgym.synthesis.grid_search.diagnosis import diagnosed
from shieldgym.synthesis.grid_search.risk_grid import search_risk_grid
from shieldgym.synthesis.grid_search.search import search_grid, wants_search
from shieldgym.synthesis.problem_statement import state_problem
from shieldgym.synthesis.request import Request
from shieldgym.synthesis.solution import Solution
from shieldgym.synthesis.solve import solve


def solve_on_a_grid(environment: Environment, request: Request) -> Solution:
    if wants_search(environment, request):
        return (search_grid if request.risk is None else search_risk_grid)(environment, request)
    solution = solve(state_problem(environment, request), request)
    return diagnosed(environment, request, solution)
