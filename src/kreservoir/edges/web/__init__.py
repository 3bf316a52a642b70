"""The samples over HTTP: a JSON API, estimates as metrics, and in `page/` a web page that uses the API.

It needs the extra `web`, and may import `subscriber`, `kafka`, `store` and `text`.
"""
