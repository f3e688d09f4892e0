"""Latent classes of subjects, for any family that mixes in ``HasClasses``."""
