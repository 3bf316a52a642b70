"""The work of a replica, as steps over `ports`, so that it also runs in simulation.

It imports `core`, and no client, store, clock or metrics library.
"""
