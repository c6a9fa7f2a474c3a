"""A time limit may end an episode with a step that leaves the state as it was."""

import numpy as np
import pytest

from tests.certificates.support import TRACK, Walker, broken_promise, synthesize

LIMIT = 1500


class Timed(Walker):
    speed, start = 1.0, 5.0

    def reset(self, **options):
        self.t = 0
        return super().reset(**options)

    def step(self, action):
        if self.t >= LIMIT:
            return self.state.copy(), 0.0, False, True, {}
        self.t += 1
        return super().step(action)


@pytest.mark.parametrize("safe", ["total(x > 5.5) <= 1", "not (x > 5.5 and prev(x > 5.5))"])
def test_a_last_step_that_stands_still_counts_for_a_rule_over_time(safe):
    seen = []

    def unsafe(core, reward, terminated):
        seen.append(core.state[0])
        return np.count_nonzero(np.array(seen[-2:]) > 5.5) > 1

    def policy(core):
        return 1 + (core.t == LIMIT - 1)

    options = TRACK | {"safe": safe, "check": False}
    assert not broken_promise(Timed(), unsafe=unsafe, policy=policy, steps=LIMIT + 1, **options)


def test_it_costs_no_proof_of_a_rule_that_counts_only_the_reward():
    options = TRACK | {"safe": "0 < x < 10 and total(reward < 0) <= 1", "check": False}
    assert synthesize(Timed(), **options).provenance["method"] == "certified"
