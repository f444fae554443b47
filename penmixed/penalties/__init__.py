"""The penalties, and the step in β under each."""
