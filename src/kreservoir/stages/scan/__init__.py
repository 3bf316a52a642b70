"""The scan stage: count the input, and flush the counts and candidates into the shuffle topic.

It may import `reading` and the modules at the top of `stages`, but never `merge`.
"""
