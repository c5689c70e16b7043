"""`imsolve ct` as a function: plan a scan's reconstruction, run it by slabs, and write it."""
