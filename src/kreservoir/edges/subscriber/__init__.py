"""Reads a sampler's snapshots from its output topic or from a file, for the commands and for the library."""
