"""From what earlier releases stored to today's format.

Each older format has a file that converts it to the next, and `upgrading.py` applies those in turn. The converters
express all that an old run needs as ordinary data, so the rest of the package knows only today's format.

`import mtl_mwgrad` runs this file, so it imports nothing.
"""

FORMAT_VERSION = 6


def __getattr__(name: str) -> object:  # TEMPORARY, until the callers import from `upgrading`
    if name not in ("upgraded_table_state",):
        raise AttributeError(name)
    return getattr(__import__("importlib").import_module(f"{__name__}.upgrading"), name)
