"""Plays plans in machine code, where the step can be traced or MuJoCo takes it."""
