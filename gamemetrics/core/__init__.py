"""What every model family shares: data, parameters, optimiser, covariance and results."""

from gamemetrics import _moved

__getattr__ = _moved.attributes_of(__name__)
