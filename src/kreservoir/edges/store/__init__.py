"""What is kept on the local disk, and selections from the snapshots there. Only here is SQLite imported."""
