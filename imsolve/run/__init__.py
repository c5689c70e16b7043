"""A solver at work: its choice, the loop, stopping, the result and checkpoints."""
