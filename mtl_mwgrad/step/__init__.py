"""One step of the method on networks: a batch in, directions and figures out. It does not need Lightning."""
