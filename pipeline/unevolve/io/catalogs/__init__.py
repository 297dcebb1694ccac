"""Tables as points: their columns, their positions in a box or on the sky, and checks of both."""
