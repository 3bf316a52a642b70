"""Keyed hashes, which stand in for values so that samples can still be joined and grouped."""

import hashlib


def fingerprint(secret: str) -> str:
    """Tells one secret from another. It is stored where others can read it, so it is slow to guess from."""
    return hashlib.pbkdf2_hmac("sha256", secret.encode(), b"kreservoir fingerprint", 50_000).hex()[:16]
