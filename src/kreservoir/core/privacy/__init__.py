"""Masks and erasure rules, which keep personal data out of a sample."""
