"""`python -m mtl_mwgrad` is `mwgrad`; torchrun can start it with `-m`."""

import os
import sys

if __name__ == "__main__":
    # `-m` puts the working folder first on the path, where any library would import from it. It is taken off before
    # anything else is imported, unless it is the clone that holds this package.
    holds_the_package = os.getcwd() == os.path.dirname(os.path.dirname(__file__))
    if sys.path[0] == os.getcwd() and not holds_the_package:
        del sys.path[0]

    from mtl_mwgrad.cli.main import main

    main()
