"""The command line: `main` parses it, and each command is a module with `main(settings) -> int`.

It may import every other edge, and is the only one that imports `config`.
"""

from kreservoir.edges.cli.main import program

__all__ = ["program"]
