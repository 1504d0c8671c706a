"""What the step needs of networks that are cut into trunks and heads, with the shortcuts that this cut allows."""
