"""The schemes that use matrix-vector products alone."""
