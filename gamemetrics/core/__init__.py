"""What every model family shares: data, parameters, optimiser, covariance and results."""
