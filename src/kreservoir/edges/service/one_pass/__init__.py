"""One pass over topics or files, which needs no sampler: its inputs, and putting it together.

It may import `kafka`, `files`, `store` and the modules at the top of `service`.
"""
