"""Copies a catalogue in its own format, with new positions and all else as it was."""
