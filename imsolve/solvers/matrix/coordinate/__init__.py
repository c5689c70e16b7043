"""Methods whose step reads one column of a matrix, or one block of columns."""
