"""Run `python evaluate.py --help` for the options. Installed, this is `unfold-evaluate`."""

from unfold_commands import evaluate as main

if __name__ == "__main__":
    main()
