"""Instruments' own files, each format read through a library."""
