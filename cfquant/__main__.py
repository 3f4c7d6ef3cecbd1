"""`python -m cfquant`."""

from cfquant.cli.main import main

raise SystemExit(main())
