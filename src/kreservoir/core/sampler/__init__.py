"""What a sampler is: the settings that define its sample, its windows, and the names that it owns.

It imports only the modules at the top of `core`.
"""
