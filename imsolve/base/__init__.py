"""What every other package builds on: checks of arguments, options, limits and notices. It needs no torch."""
