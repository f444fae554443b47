"""The objects that users get back, and the work that their methods need."""
