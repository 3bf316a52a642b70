from kreservoir.edges.cli import program

program()
