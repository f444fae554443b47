"""The fixed columns behind one interface, whether in memory, in a sparse matrix or in a file."""
