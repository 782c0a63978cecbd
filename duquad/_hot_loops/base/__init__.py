"""What every kernel uses: small inline helpers, and the state that all share."""
