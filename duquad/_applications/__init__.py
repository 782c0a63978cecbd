"""The parts of the ready-made models `network` and `power`."""
