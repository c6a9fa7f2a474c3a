"""Pairs each part of a product shield with the real environment, for `verify` to search."""

import numpy as np

from shieldgym.adapters.hook import Hook, HookSimulator
from shieldgym.adapters.identity import adapted_for, check_fit
from shieldgym.adapters.layers import Env
from shieldgym.adapters.parts.reading import read_whole
from shieldgym.adapters.parts.simulators import SteppedPart
from shieldgym.adapters.safety import Safety
from shieldgym.adapters.simulator_choice import ModelOptions
from shieldgym.adapters.state import StateSource
from shieldgym.checks.product_runs import ProductRuns
from shieldgym.checks.reality import Report
from shieldgym.checks.shield_and_model import ShieldAndModel, paired_with
from shieldgym.errors import ShieldGymError
from shieldgym.shields.arguments import recall
from shieldgym.shields.product import ProductShield
from shieldgym.spec.expression import all_of

_SETTINGS = 8


def pair_parts(
    shield: ProductShield,
    env: Env,
    simulate: Hook | None,
    batched: bool,
    state: StateSource,
    allow_mismatch: bool,
    seed: int,
) -> tuple[list[ShieldAndModel], Report]:
    """Each part with its model, and the reality check of the whole.

    No trace is used. A part's model steps the whole environment, in which the other parts take
    steps that they took in the check's runs.
    """
    env, spec = adapted_for(env, shield), shield.spec
    check_fit(shield, env.unwrapped, env.unwrapped.action_space, allow_mismatch)
    batched = batched or (simulate is None and bool(spec.provenance.batched))
    simulate, state = recall(shield, "simulate", simulate), recall(shield, "state", state)
    options = ModelOptions(spec.names, simulate, batched, None, state, None, str(spec.safe), False)
    whole = read_whole(env, options, shield.joint)
    if not isinstance(stepped := whole.simulator, HookSimulator):
        raise ShieldGymError("A ProductShield is verified by real steps. Pass simulate=.")
    played = ProductRuns(whole, shield, seed)
    runs = played.runs
    rows = np.flatnonzero(~runs.terminated)
    rows = rows[np.linspace(0, len(rows) - 1, min(_SETTINGS, len(rows))).astype(int)]
    settings = list(zip(runs.before[rows], runs.actions[rows].tolist(), strict=True))
    pairs = []
    for part, variables, components in zip(
        shield.parts, shield.rows, shield.components, strict=True
    ):
        simulator = SteppedPart(stepped, variables, components, settings)
        safety = Safety(part.spec.safe or all_of([]), simulator.variables, part.action_names)
        pairs.append(paired_with(part, simulator, safety))
    return pairs, played.report([pair.problem for pair in pairs])
