"""What a checkpoint holds: its format and migrations, its recipes, and whom it may trust."""
