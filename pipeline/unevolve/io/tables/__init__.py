"""Any file as rows and columns, and the parsing of text tables."""
