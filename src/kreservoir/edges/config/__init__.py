"""Flags, variables and files, parsed once into `Settings`, which hands each part a small frozen value."""
