"""Keeping personal data out of a sample."""
