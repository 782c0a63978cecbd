"""The C that `export_c` writes, and the module that runs it here."""
