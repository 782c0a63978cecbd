"""MATPOWER cases, and as much of MATLAB's language as they use."""
