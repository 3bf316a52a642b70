"""Text output and input: tables, JSON Lines, CSV, units, hints for typos, and files in any encoding."""
