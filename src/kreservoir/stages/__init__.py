"""The work of a replica. All of its I/O goes through `ports`, so it also runs in a simulation."""
