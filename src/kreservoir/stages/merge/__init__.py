"""The merge stage: fold flushes into reservoirs, keep them in the state topic, and publish them.

It may import the modules at the top of `stages`, but never `scan`.
"""
