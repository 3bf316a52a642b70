"""The command line. main.py parses it, and each command is a module with `main(settings) -> int`."""

from kreservoir.edges.cli.main import program

__all__ = ["program"]
