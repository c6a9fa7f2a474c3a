"""Tests a shield against its environment: the reality check, `verify` and `explain`."""
