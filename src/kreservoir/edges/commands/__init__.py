"""One module per command. Each has `main(settings) -> int`, which returns the exit status."""
