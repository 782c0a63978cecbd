"""The states and parameters that a certificate covers."""
