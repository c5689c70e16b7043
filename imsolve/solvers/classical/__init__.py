"""The baselines: CGLS, SIRT, OSEM and ADMM."""
