"""Values in, values out: ranks, formats, payloads and statistics.

It imports nothing else of ours, and no client, store, clock or metrics library.
"""
