"""Keeping personal data out of a sample.

It may import `formats`, `fields` and `sampler`.
"""
