"""From a detector's counts to clean line integrals."""
