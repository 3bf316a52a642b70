"""Text output and input: tables, JSON Lines, CSV, hints for typos, and files in any encoding."""
