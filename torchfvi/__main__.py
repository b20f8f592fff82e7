"""`python -m torchfvi` is the `torchfvi` command."""

from torchfvi.cli import main

if __name__ == "__main__":
    main(prog_name="torchfvi")
