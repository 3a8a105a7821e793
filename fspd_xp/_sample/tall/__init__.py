"""Data with too many rows to copy: read in chunks, or known only by its sums of powers."""
