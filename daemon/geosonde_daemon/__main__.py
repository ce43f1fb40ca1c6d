"""`python -m geosonde_daemon` is the `geosonde` command."""

from geosonde_daemon.cli import main

if __name__ == "__main__":
    main()
