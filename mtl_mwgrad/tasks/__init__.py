"""One file per kind of task: its head, loss, metrics and prediction."""
