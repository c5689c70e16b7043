"""What is found from the data: the open beam, the axis, the object's extent, and the prior's weight."""
