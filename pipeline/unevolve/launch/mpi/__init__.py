"""Starts the ranks, watches them, and stops them together."""
