"""`python -m fe_nonlocal` is the `fe-nonlocal` command."""

from fe_nonlocal._cli import main

if __name__ == "__main__":
    raise SystemExit(main())
