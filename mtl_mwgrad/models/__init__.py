"""Backbones, trunks, and the ensemble of particles."""
