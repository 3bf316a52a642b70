"""What is kept on the local disk. Only here is SQLite imported.

It imports no other edge.
"""
