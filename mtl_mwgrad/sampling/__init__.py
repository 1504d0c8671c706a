"""Moving particles toward several distributions at once, without Lightning."""
