"""The layer that does no I/O: ranks, stored formats, payload fields, masks and statistics."""
