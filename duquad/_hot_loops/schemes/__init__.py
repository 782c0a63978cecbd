"""The steps of the schemes that use a factor."""
