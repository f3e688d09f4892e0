"""The Gibbs sampler and its results."""
