"""Adapts anyone's environment to one `Simulator` interface: its state, actions and step."""
