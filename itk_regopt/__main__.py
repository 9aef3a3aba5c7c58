"""`python -m itk_regopt` is the `itk-regopt` command."""

from itk_regopt.cli import command

if __name__ == "__main__":
    raise SystemExit(command())
