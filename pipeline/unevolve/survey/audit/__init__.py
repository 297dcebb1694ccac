"""Compares the data with their selection, and names what does not fit."""
