"""Private. From scores to bandpowers and parameters: response, covariance, windows, likelihoods."""
