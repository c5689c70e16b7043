"""`imsolve.sample`: draws from the posterior, by Langevin dynamics that tune themselves."""
