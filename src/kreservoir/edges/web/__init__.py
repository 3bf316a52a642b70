"""Serves the samples over HTTP: a JSON API, estimates as metrics, and a web page (`page/`) on that API.

This package needs the extra `web`, and may import `subscriber`, `kafka`, `store` and `text`.
"""
