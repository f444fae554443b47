"""A model's data as arrays: their scaling, their checks, and estimates in their units."""
