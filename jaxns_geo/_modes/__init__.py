"""Telling the modes of a sample apart."""
