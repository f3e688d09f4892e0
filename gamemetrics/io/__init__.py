"""Readers for the files that oTree and z-Tree export."""

from gamemetrics.io.otree import read_otree
from gamemetrics.io.ztree import read_ztree

__all__ = ["read_otree", "read_ztree"]
