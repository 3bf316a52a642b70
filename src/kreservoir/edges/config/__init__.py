"""Flags, variables and files, parsed once into `Settings`, which hands each part a small frozen value.

It imports the edges whose values it makes. `--help` loads only `flags`, which imports no library.
"""
