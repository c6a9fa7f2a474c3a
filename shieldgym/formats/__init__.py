"""Shields on disk: our own format and other tools'."""
