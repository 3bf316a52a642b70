from kreservoir.edges.cli.main import program

program()
