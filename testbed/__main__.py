"""`python -m tbmimo`."""

from tbmimo.cli import main

if __name__ == "__main__":
    main()
