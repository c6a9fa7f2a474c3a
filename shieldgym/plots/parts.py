"""Picks the part of a product shield that a map shows."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from shieldgym.errors import ShieldGymError, quoted
from shieldgym.plots.slices import AxisNames
from shieldgym.rollouts.traces import Trace
from shieldgym.shields.base import Shield
from shieldgym.shields.product import ProductShield


def shown_part(
    shield: Shield, axes: AxisNames, runs: Sequence[Trace]
) -> tuple[Shield, Sequence[Trace]]:
    """Of a product, the part that has the ``axes``, or else the first. Any other shield as it is.

    The runs are cut down to that part's variables and actions.
    """
    if not isinstance(product := shield, ProductShield):
        return shield, runs
    names = {name.strip() for name in (axes.split(",") if isinstance(axes, str) else axes or ())}
    fitting = [i for i, part in enumerate(product.parts) if names <= set(part.variables)]
    if not fitting:
        known = "; ".join(", ".join(part.variables) for part in product.parts)
        raise ShieldGymError(
            f"A map shows one part of a ProductShield, and none has the axes {quoted(axes)}. Name "
            f"the variables of one of them: {known}."
        )
    return product.parts[fitting[0]], [_of_part(run, product, fitting[0]) for run in runs]


def _of_part(run: Trace, product: ProductShield, index: int) -> Trace:
    if run.states.shape[1] != len(product.variables):
        raise ShieldGymError(
            f"The runs have {run.states.shape[1]} variables, but the shield reads "
            f"({', '.join(product.variables)}). Simulate the model that it was made for."
        )
    part, joint, numbers = product.parts[index], product.joint, run.actions
    if not joint.are_listed:  # Such a run names the actions that it took by their values.
        values = [name.strip("()").split(",") for name in run.action_names]
        numbers = joint.numbers(np.array(values, np.float64) - joint.starts)[numbers]
    return replace(
        run,
        variables=part.spec.variables,
        action_names=part.action_names,
        states=run.states[:, product.rows[index]],
        actions=product.actions_apart(numbers)[index],
    )
