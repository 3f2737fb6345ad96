"""`python -m crsstat` runs the command line."""

from crsstat.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
