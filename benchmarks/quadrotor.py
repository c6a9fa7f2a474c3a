"""A quadrotor in plain Python: twelve coupled variables, four motors, and a bounded wind."""

import math

import gymnasium as gym
import numpy as np

RULE = "abs(x) < 2 and abs(y) < 2 and 0.2 < z < 3 and abs(roll) < 0.7 and abs(pitch) < 0.7"


class Quadrotor(gym.Env):
    """Each motor gives from 0 to 1 of its full thrust. ``wind`` bounds a gust, in m/s²."""

    variables = ("x", "y", "z", "vx", "vy", "vz", "roll", "pitch", "yaw", "p", "q", "r")
    mass, arm, thrust, twist, drag, dt = 0.5, 0.17, 2.8, 0.016, 0.1, 0.04
    inertia = (0.009, 0.009, 0.016)

    def __init__(self, wind=0.0):
        self.wind = wind
        self.action_space = gym.spaces.Box(0, 1, (4,), np.float32)
        self.observation_space = gym.spaces.Box(-np.inf, np.inf, (12,), np.float64)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state = self.np_random.uniform(-0.1, 0.1, 12)
        self.state[2] += 1.5
        return self.state.copy(), {}

    def step(self, action):
        x, y, z, vx, vy, vz, roll, pitch, yaw, p, q, r = self.state.tolist()
        front, left, back, right = (self.thrust * min(max(a, 0.0), 1.0) for a in action.tolist())
        gx, gy, gz = self.np_random.uniform(-self.wind, self.wind, 3) if self.wind else (0, 0, 0)
        sr, cr, sp, cp = math.sin(roll), math.cos(roll), math.sin(pitch), math.cos(pitch)
        sy, cy, (ix, iy, iz), dt = math.sin(yaw), math.cos(yaw), self.inertia, self.dt
        lift = (front + left + back + right) / self.mass
        vx += dt * (lift * (cy * sp * cr + sy * sr) - self.drag * vx + gx)
        vy += dt * (lift * (sy * sp * cr - cy * sr) - self.drag * vy + gy)
        vz += dt * (lift * cp * cr - 9.81 - self.drag * vz + gz)
        p, q, r = (
            p + dt * (self.arm * (left - right) + (iy - iz) * q * r) / ix,
            q + dt * (self.arm * (back - front) + (iz - ix) * p * r) / iy,
            r + dt * self.twist * (front - left + back - right) / iz,
        )
        turn = q * sr + r * cr
        roll, pitch = roll + dt * (p + turn * sp / cp), pitch + dt * (q * cr - r * sr)
        x, y, z, yaw = x + dt * vx, y + dt * vy, z + dt * vz, yaw + dt * turn / cp
        self.state = np.array([x, y, z, vx, vy, vz, roll, pitch, yaw, p, q, r])
        return self.state.copy(), -math.sqrt((x - 1) ** 2 + y**2 + (z - 2) ** 2), False, False, {}


def make(wind=0.0):
    return gym.wrappers.TimeLimit(Quadrotor(wind), 250)
