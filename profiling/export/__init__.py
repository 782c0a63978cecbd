"""Exported C: its size, its speed beside rivals, and its run on an emulated Cortex-M4."""
