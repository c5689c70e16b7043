"""SPDHG with TV for a cone beam whose volume exceeds the memory. Its iterates are those of `auto`."""
