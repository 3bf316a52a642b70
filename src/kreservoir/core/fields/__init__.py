"""Reading a payload: its format, sources, JSON, numbers, times and filters, for one record or for a batch."""
