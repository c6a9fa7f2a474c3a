"""Notices an agent that holds each action for the same few steps, as under a frame skip."""

from dataclasses import dataclass

_LONGEST = 8


@dataclass
class Rhythm:
    """One plan can then cover all of those steps, which saves most of the plays."""

    action: bytes = b""
    held: int = 0
    """For how many steps it has been wanted, this one included."""
    earlier: tuple[int, int] = (0, 0)
    """The same for the two actions before it."""

    def note(self, action: bytes) -> None:
        if action != self.action:
            self.action, self.held, self.earlier = action, 0, (self.earlier[1], self.held)
        self.held += 1

    @property
    def steps_to_come(self) -> int:
        """For how many steps the action is likely to be wanted, from this one on."""
        one, other = self.earlier
        return max(one - self.held + 1, 1) if one == other <= _LONGEST else 1

    @property
    def was_judged(self) -> bool:
        """Whether this step is one of several that were judged together at an earlier step."""
        one, other = self.earlier
        return 1 < self.held <= one == other <= _LONGEST
