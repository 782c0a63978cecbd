"""The loops of ready-made models."""
