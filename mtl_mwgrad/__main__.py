"""`python -m mtl_mwgrad` is `mwgrad`; torchrun can start it with `-m`."""

import os
import sys

if __name__ == "__main__":
    # `-m` puts the working folder first on the path, where any library would import from it. A clone may stay.
    if sys.path[0] == os.getcwd() != os.path.dirname(os.path.dirname(__file__)):
        del sys.path[0]

    from mtl_mwgrad.cli.main import main

    main()
