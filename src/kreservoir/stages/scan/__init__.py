"""The scan stage: count the input by key, and write the counts and candidates to the shuffle topic."""
