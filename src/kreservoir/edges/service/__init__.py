"""Putting a replica together: finding or founding its sampler, opening its clients, and running it.

It may import `kafka`, `files`, `store`, `schemas`, `monitoring` and `text`.
"""
