"""Admin requests: offsets, topics and their settings, groups and permissions."""
