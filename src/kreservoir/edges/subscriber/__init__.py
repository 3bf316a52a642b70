"""Reading a sampler's snapshots from its output topic, for the commands and for the library.

It may import `kafka`, `store` and `text`.
"""
