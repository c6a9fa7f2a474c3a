"""Agents that learn under a shield."""
