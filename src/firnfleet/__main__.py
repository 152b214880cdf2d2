"""The `firnfleet` command, for scripts that know only the interpreter."""

from firnfleet.jobs.cli import main

if __name__ == "__main__":
    main()
