"""Text for people and from them: tables, JSON Lines and CSV, units, hints, and files in any encoding."""
