"""Pretrained encoders of text and photos, their files, and the decoder for maps."""
