"""Reads the records of a CSV, JSON or log file. This package knows nothing about sampling."""
