"""Users' files as plain records. It knows nothing of who samples them."""
