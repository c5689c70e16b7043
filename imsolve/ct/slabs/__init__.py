"""Cut a plan into slabs that fit the memory, read their rays, and compute them."""
