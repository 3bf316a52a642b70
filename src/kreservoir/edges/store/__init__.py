"""Everything that is stored on the local disk. Only this package imports SQLite."""
