"""Reads anyone's environment into one record, with one `Simulator` interface."""
