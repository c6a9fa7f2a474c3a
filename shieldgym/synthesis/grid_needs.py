"""What a grid shield needs of an environment and its rule, beyond a state that can be set."""

import itertools
import math
from dataclasses import replace

from shieldgym.adapters.environment import Environment
from shieldgym.adapters.simulator import Simulator
from shieldgym.errors import NoGrid
from shieldgym.models.noise import Choice
from shieldgym.spec.action_ranges import no_ranges
from shieldgym.spec.expression import ACTION, Expression
from shieldgym.spec.rules.totals import bound_in
from shieldgym.tracing.programs.conditions import value_of
from shieldgym.tracing.programs.folding import evaluate
from shieldgym.tracing.programs.program import (
    COMPARISONS,
    Graph,
    Leaf,
    NotTraceable,
    parts,
)

MOST_LEVELS, MOST_COUNTS = 4, 256
"""Each amount is a condition of the monitor, and each count a map of the grid."""
_MOST_VALUES = 64


def ready_for_a_grid(environment: Environment) -> Environment:
    """With the totals of its rule counted by a monitor. Raises `NoGrid` if no grid can serve."""
    simulator, safety = environment.simulator, environment.safety
    if simulator.actions.ranges is not None:
        if safety.rule is not None and ACTION in safety.rule.names:
            raise no_ranges("the rule reads `action`")
        if environment.untraced is not None:
            raise no_ranges(f"the step cannot be traced: {environment.untraced}")
    if safety.info_names != simulator.info_names:
        raise _refusal(safety.info_names[0], "the model that stands for the step gives no info")
    if safety.rule is None or not safety.totals:
        return environment
    mosts: dict[Expression, int] = {}
    for part in (part for part in safety.rule.conjuncts() if part.totals):
        if (found := bound_in(part)) is None:
            raise _refusal(str(part), "it keeps only an upper bound on a total, joined by `and`")
        mosts[found[0]] = min(found[1], mosts.get(*found))
    if math.prod(most + 1 for most in mosts.values()) > MOST_COUNTS:
        raise _refusal(str(next(iter(mosts))), f"it tells at most {MOST_COUNTS} counts apart")
    levels = {total.name: _levels(environment, total, most) for total, most in mosts.items()}
    return replace(environment, safety=safety.counting(levels, simulator.actions.names))


def _levels(environment: Environment, total: Expression, most: int) -> list[int]:
    """The amounts above 0 that a step may add without breaking the bound at once."""
    if total.args[0].is_condition:
        return [1]
    try:
        amounts = _amounts(environment.simulator, total.args[0])
    except NotTraceable as error:
        reason = f"the step cannot be traced: {environment.untraced or error}"
        raise _refusal(str(total), reason) from None
    if amounts is not None and all(amount >= 0 and amount % 1 == 0 for amount in amounts):
        levels = sorted(int(amount) for amount in amounts if 0 < amount <= most)
        if len(levels) <= MOST_LEVELS:
            return levels
    raise _refusal(str(total), f"a step must add 0 or one of {MOST_LEVELS} whole numbers above it")


def _amounts(simulator: Simulator, amount: Expression) -> set[float] | None:
    """The values that an expression can have after a step, if they are few.

    They only decide how much a shield allows: its guarantee holds whatever a step adds.
    """
    program, graph = simulator.program(), Graph()
    inputs = [graph.input(index) for index in range(program.n_inputs)]

    def leaf(outputs: tuple[int, ...]) -> Leaf:
        names = dict(zip(simulator.output_names, outputs, strict=True))
        return Leaf((value_of(graph, amount, names),))

    trees = [program.call(action, graph, inputs, leaf) for action in range(len(program.trees))]
    ends = [n for tree in trees for p in parts(tree) if isinstance(p, Leaf) for n in p.outputs]
    known: dict[int, set[float]] = {}
    for number in graph.needed(ends):
        op, args, value = graph.nodes[number]
        if op == "number":
            known[number] = {value}
        elif op == "noise" and isinstance(drawn := (simulator.noise or ())[int(value)], Choice):
            known[number] = set(drawn.values)
        elif (
            args and math.prod(len(known.get(arg, ())) or math.inf for arg in args) <= _MOST_VALUES
        ):
            mixes = itertools.product(*(known[arg] for arg in args))
            givens = (dict(zip(args, mix, strict=True)) for mix in mixes)
            known[number] = {float(evaluate(graph, [number], given)[0]) for given in givens}
        elif op in COMPARISONS:
            known[number] = {0.0, 1.0}
    if not known.keys() >= set(ends):
        return None
    return set().union(*(known[node] for node in ends))


def _refusal(part: str, reason: str) -> NoGrid:
    return NoGrid(
        f"a grid cannot enforce {part}: {reason}",
        f"A grid shield cannot enforce {part}, since {reason}. Use a predictive shield: "
        "predictive=True (--predictive), with no argument for a grid.",
    )
