# Network utility maximisation.
