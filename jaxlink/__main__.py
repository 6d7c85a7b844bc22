"""`python -m jaxlink`, the same as the `jaxlink` command."""

from jaxlink.cli.main import main

raise SystemExit(main())
