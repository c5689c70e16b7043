"""Methods that move the coordinates with the steepest slope."""
