"""What an input encoder has fitted, as entries of the model's state dict."""

from mtl_mwgrad.checkpoints.table_state import KEY, only, without

__all__ = ["KEY", "only", "without"]
