"""Admin requests: offsets, topics and their settings, groups and permissions.

It may import the modules at the top of `kafka`.
"""
