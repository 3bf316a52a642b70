"""Ranks, reservoirs, windows, estimates and formats: values in, values out."""
