"""The scan stage: count the input, and flush the counts and candidates into the shuffle topic."""
