"""From a formula, a table and options to a design, and the recipe that codes new rows."""
