"""Quadrature rules and normal-distribution routines that kernels share."""
