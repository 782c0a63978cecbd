"""What the readers of text files do for each word."""
