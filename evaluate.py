"""The same as `mwgrad evaluate`. See `python evaluate.py --help`."""

import sys

from mtl_mwgrad.cli.main import main

if __name__ == "__main__":
    main(["evaluate", *sys.argv[1:]])
