"""`python -m mixid`."""

from mixid.cli import main

raise SystemExit(main())
