"""Binary formats, each opened as named arrays."""
