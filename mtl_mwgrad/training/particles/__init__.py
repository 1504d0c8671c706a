"""The strategy `particles`, under which each device holds its own particles."""
