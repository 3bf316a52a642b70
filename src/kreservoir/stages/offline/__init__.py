"""Samples made in one process, with no shuffle and no state: for `sample`, and again for `verify`."""
