"""Displacement fields that move a catalogue back toward its initial positions."""
