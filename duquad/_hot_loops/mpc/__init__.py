"""A controller's stages."""
