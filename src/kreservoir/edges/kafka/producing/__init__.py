"""Writing: the transactional producer, the stages' writers on it, and the size of their transactions.

It may import the modules at the top of `kafka`.
"""
