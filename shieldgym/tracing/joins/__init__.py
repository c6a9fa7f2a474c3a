"""Joins the paths through each region of a step, so that their numbers add and do not multiply."""
