"""Everything that touches the world. It may import `stages` and `core`."""
