"""Samples topics or files in one pass, for the `sample` command. It needs no running sampler."""
