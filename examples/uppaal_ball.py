"""Shield someone else's environment through the simulator that it already has.

It needs the `uppaal-gym` package, whose `step_from` returns (next state, reward, terminated).
"""

import gymnasium as gym

import shieldgym

env = gym.make("uppaal_gym:BouncingBall-v0", ts_size=0.1)
ball = env.unwrapped


def true_state(ball):
    return ball.p, ball.v  # Its own `state` is rounded to float32.


shield = shieldgym.synthesize(
    env,
    "e[0,100]:50, v[-15,15]:60",
    variables="p, v",
    simulate=ball.step_from,
    state=true_state,
    safe="reward > -1000",  # What it gives when the ball stops.
    transform=shieldgym.Transform("e = 9.81*p + v**2/2", inverse="p = (e - v**2/2) / 9.81"),
    domain="p >= 0",
    samples=4,
    repeats=8,
    out_of_bounds="safe",
)
print(shieldgym.evaluate(env, "first", shield=shield, state=true_state, runs=100))
