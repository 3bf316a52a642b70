"""Putting a replica together: finding or founding its sampler, opening its clients, and running it.

One pass over topics or files, which needs no sampler, is put together here too.
It may import `kafka`, `files`, `store`, `schemas`, `monitoring` and `text`.
"""
