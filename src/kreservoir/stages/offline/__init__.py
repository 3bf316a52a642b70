"""Samples made in one process, with no shuffle and no state: for `sample`, and again for `verify`.

It may import `scan`, `merge`, `reading` and the modules at the top of `stages`.
"""
