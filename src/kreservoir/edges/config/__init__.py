"""Flags, variables and files are parsed once into `Settings`, which gives each part a small frozen value."""
