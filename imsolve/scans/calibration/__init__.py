"""What is found from the data: the axis and the TV weight."""
