"""One pass over topics or files, which needs no sampler: its inputs, and putting it together."""
