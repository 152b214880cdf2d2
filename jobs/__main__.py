"""`python -P -m jobs` is the `firnfleet` command, for scripts that know only the interpreter."""

from jobs.cli import main

if __name__ == "__main__":
    main()
