"""Wrappers that enforce a shield on Gymnasium environments."""
