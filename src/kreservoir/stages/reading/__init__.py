"""From a batch of records to ranked columns and encoded candidates, for all who read the input."""
