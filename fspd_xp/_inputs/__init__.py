"""Validation: whatever the user passed becomes a checked array, or a clear error."""
