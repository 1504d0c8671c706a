"""Masks and maps of values as targets: their files, their photos and their augmentation."""
