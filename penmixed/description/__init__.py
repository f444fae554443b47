"""What there is to say about a fit: its tables, its warnings, and the records for reports."""
