"""Loaders, the contract of an input encoder, and the paper's overlays."""
