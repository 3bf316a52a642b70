"""Reads fields, numbers and times from records, and applies filters, for one record or a whole batch."""
