"""The work of a replica, as steps over `ports`, so that it also runs in simulation."""
