"""Run the command line as ``python -m agcarry``."""

from agcarry._cli.main import main

if __name__ == "__main__":
    main(prog_name="agcarry")
