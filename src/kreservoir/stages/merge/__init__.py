"""The merge stage: add scan's flushes to each key's reservoir, store the reservoirs, and publish them."""
