"""Private. The one path from points or counts to a data vector, for data and mocks alike."""
