"""Certificates of IDGM and IDFGM, from their rates."""
