"""The search among subsets of the columns, without a penalty."""
