"""`python -m jaxlink`, the same as the `jaxlink` command."""

from jaxlink.cli.main import as_process

if __name__ == "__main__":
    raise SystemExit(as_process())
