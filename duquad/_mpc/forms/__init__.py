"""The stages written out as one QP: for the general solver, exported code and certificates."""
