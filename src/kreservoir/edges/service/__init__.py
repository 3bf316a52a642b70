"""Putting a replica together: finding or founding its sampler, opening its clients, and running it."""
