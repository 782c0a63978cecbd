"""What the user says of the plant, the weights and the limits, checked."""
