"""`python -m jaxlink`, the same as the `jaxlink` command."""

from jaxlink.cli.main import main

if __name__ == "__main__":
    raise SystemExit(main())
