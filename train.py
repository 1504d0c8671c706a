"""The same as `mwgrad train`. See `python train.py --help`."""

import sys

from mtl_mwgrad.cli.main import main

if __name__ == "__main__":
    main(["train", *sys.argv[1:]])
