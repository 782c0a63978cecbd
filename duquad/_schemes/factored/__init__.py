"""The schemes that factorize the KKT system."""
