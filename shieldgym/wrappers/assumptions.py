"""Checks, while a shield is in use, what its guarantee assumes of each episode.

Each check only reads, comes before the first step that the guarantee does not cover, and warns
once. `Shield.assumptions` lists the same assumptions as sentences.
"""

import warnings

from shieldgym.arrays import Floats
from shieldgym.errors import ShieldGymWarning
from shieldgym.shields.base import Shield
from shieldgym.spec.variables import describe_state


class AssumptionChecks:
    """The checks of one wrapper. Those of runs that only count failures are not ``active``."""

    def __init__(self, shield: Shield, active: bool = True) -> None:
        self._shield, self.active = shield, active
        self._broken: set[str] = set()

    def start(self, states: Floats) -> None:
        """Episodes begin in these ``(N, k)`` states."""
        shield = self._shield
        if not len(states) or not self.active or "start" in self._broken:
            return
        if not (covered := shield.covers_starts(states)).all():
            state = describe_state(shield.spec.variables, states[covered.argmin()].tolist())
            self._warn(
                "start",
                f"An episode starts in ({state}), and the shield's bound on risk, {shield.risk:g}, "
                "was computed for other start states. Synthesise it with an environment whose "
                "`reset` gives this start too.",
            )

    def step(self, number: int) -> None:
        """An episode is about to take its step of this number, counted from 1."""
        if (horizon := self._shield.horizon) is not None and number > horizon:
            self._warn(
                "horizon",
                f"An episode goes on past {horizon:,} steps, the horizon of the shield's bound on "
                "risk, so the bound no longer holds. Limit the episodes to that length, or "
                "synthesise with a longer horizon=.",
            )

    def going_on(self, hidden: bool) -> None:
        """An episode goes on although the unwrapped environment has reported `terminated`."""
        if not self._shield.takes_ends_as_final:
            return
        cause, remedy = "It is stepped again with no reset", "Call reset() first"
        if hidden:
            cause = "A wrapper under the shield hides that"
            remedy = "Remove that wrapper, or synthesise for an environment that does not end there"
        self._warn(
            "end",
            f"The environment reported `terminated`. {cause}, but the shield takes an end as "
            f"final, and covers no step after it. {remedy}.",
        )

    def past_time_limit(self) -> None:
        """An episode that was truncated goes on, under a shield that counts on its ending there."""
        self._warn(
            "time limit",
            "An episode goes on past its time limit, but the shield allows an action if it is safe "
            "until that limit. Call reset() once a step reports `truncated`.",
        )

    def foretold(self, name: str, expected: float, found: float) -> None:
        """A step has not led where the shield's copy of the environment did."""
        self._warn(
            "copy",
            f"The environment did not step as the shield's copy of it did: {name} is {found}, "
            f"not {expected}, so the stored plan is dropped and runs may be unsafe. Look for "
            "noise or a wrapper that the shield was not made with, and synthesise it with those.",
        )

    def untraced(self, reason: str) -> None:
        """A shield that plays plans on intervals cannot trace the environment that it is put on."""
        self._warn(
            "trace",
            f"The shield was made to cover all of the noise, but here {reason}. So it plays each "
            "plan under a few draws, and its guarantee is only statistical.",
        )

    def _warn(self, assumption: str, message: str) -> None:
        if self.active and assumption not in self._broken:
            self._broken.add(assumption)
            warnings.warn(message, ShieldGymWarning, stacklevel=5)
