"""`python -m mtl_mwgrad` is `mwgrad`; torchrun can start it with `-m`."""

from mtl_mwgrad.cli.main import main

if __name__ == "__main__":
    main()
