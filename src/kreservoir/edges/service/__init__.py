"""Assembles a replica: finds or creates its sampler, opens its clients, and runs it."""
