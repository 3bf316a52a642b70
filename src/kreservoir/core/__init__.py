"""Values in, values out: ranks, formats, payloads and statistics."""
