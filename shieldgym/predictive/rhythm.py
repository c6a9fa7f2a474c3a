"""Notices an agent that holds each action for the same few steps, as under a frame skip."""

LONGEST = 8


class Rhythm:
    """One plan can then cover all of those steps, which saves most of the plays."""

    def __init__(self) -> None:
        self._action, self._held, self._last, self._usual = b"", 0, 0, 0

    def steps_to_judge(self, action: bytes) -> int:
        """Take note of a step's wanted action, and say for how many steps it is likely to come.

        That is 0 for the later ones of those steps, which were judged with the first.
        """
        if action == self._action:
            self._held += 1
            return 0 if self._held <= self._usual else 1
        self._usual = self._held if self._held == self._last <= LONGEST else 0
        self._action, self._held, self._last = action, 1, self._held
        return self._usual or 1
