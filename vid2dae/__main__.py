"""`python -m vid2dae`, for where the scripts folder is not on PATH."""

from vid2dae.cli import main

if __name__ == "__main__":
    main(prog_name="vid2dae")
