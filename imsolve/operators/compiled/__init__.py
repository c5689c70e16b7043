"""What every Numba kernel shares: compilation, threads and vector instructions."""
