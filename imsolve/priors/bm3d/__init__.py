"""Block matching and 3D filtering (Dabov, Foi, Katkovnik and Egiazarian, 2007)."""
