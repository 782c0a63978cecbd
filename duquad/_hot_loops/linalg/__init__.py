"""Dense and sparse factors."""
