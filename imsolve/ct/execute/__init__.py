"""Run a plan on this machine or on a cluster, and write its results."""
