"""Users' files as plain records. It knows nothing of who samples them.

Of the edges, it imports only `text`.
"""
