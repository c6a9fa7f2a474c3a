"""Writes a shield as source code, with a module for each format. `export.FORMATS` lists them."""
