"""The instruments' helpers, and the regression suite."""
