"""From what earlier releases stored to today's format.

Each older format has a file that converts it to the next, and `upgrading.py` applies those in turn. The converters
express all that an old run needs as ordinary data, so the rest of the package knows only today's format.

`import mtl_mwgrad` runs this file, so it imports nothing.
"""

FORMAT_VERSION = 6
