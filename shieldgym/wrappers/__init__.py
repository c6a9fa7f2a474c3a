"""Wrappers that enforce a shield on Gymnasium environments."""

from shieldgym.wrappers import product_guard as product_guard  # It registers itself.
