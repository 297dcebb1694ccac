"""`apply`: analyses other catalogues with the calibration of a finished run, and sums up the suite."""
