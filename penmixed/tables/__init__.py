"""The user's table, from any library: its columns, its labels, and the rows to use."""
