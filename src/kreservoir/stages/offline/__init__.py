"""Sampling in one process, with no internal topics: `sample` makes a sample, and `verify` recomputes one."""
