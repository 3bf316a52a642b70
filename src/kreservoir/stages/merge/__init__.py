"""The merge stage: fold flushes into reservoirs, keep them in the state topic, and publish them."""
